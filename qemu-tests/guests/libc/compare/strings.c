#include "compare.h"
#include <ctype.h>
#include <locale.h>
#include <strings.h>

static int sign(int value) { return (value > 0) - (value < 0); }
static long offset(const void *found, const char *base) { return found ? (const char *)found - base : -1; }

static void draw_string(char *string, size_t most) {
    size_t length = draw() % most;
    for (size_t i = 0; i < length; i++)
        string[i] = "aabB,\xe9"[draw() % 6];
    string[length] = 0;
}

static void dump(char buffer[32], long result) {
    printf(" %ld:", result);
    for (int i = 0; i < 32 && buffer[i] != '#'; i++)
        putchar_unlocked(buffer[i] ? buffer[i] : '0');
    memset(buffer, '#', 32);
}

static void pair(const char *a, const char *b, size_t n) {
    size_t length = strlen(a);
    int c = *b;
    printf("<%s> <%s> %zu: %d %d %d %d %d", a, b, n, sign(strcmp(a, b)), sign(strncmp(a, b, n)),
           sign(strcasecmp(a, b)), sign(strncasecmp(a, b, n)), sign(strcoll(a, b)));
    printf(" %zu %zu %zu", strspn(a, b), strcspn(a, b), strnlen(a, n));
    const void *found[] = {strchr(a, c), strrchr(a, c), strchrnul(a, c), strstr(a, b), strcasestr(a, b), strpbrk(a, b),
        memchr(a, c, length), memrchr(a, c, length), memmem(a, length, b, strlen(b))};
    for (size_t i = 0; i < COUNT(found); i++)
        printf(" %ld", offset(found[i], a));

    char to[32], *rest;
    memset(to, '#', sizeof to);
    dump(to, offset(stpcpy(to, a), to));
    dump(to, offset(strncpy(to, a, n), to));
    dump(to, offset(stpncpy(to, a, n), to));
    dump(to, offset(strcat(strcpy(to, a), b), to));
    dump(to, offset(strncat(strcpy(to, b), a, n), to));
    dump(to, offset(mempcpy(to, a, length), to));
    dump(to, offset(memccpy(to, a, c, length), to));
    for (char *token = strtok(strcpy(to, a), b); token; token = strtok(NULL, b))
        printf(" [%s]", token);
    for (char *token = strtok_r(strcpy(to, a), ",", &rest); token; token = strtok_r(NULL, ",", &rest))
        printf(" {%s|%s}", token, rest);
    for (rest = strcpy(to, a); rest;)
        printf(" (%s)", strsep(&rest, b));
    char *copy = strdup(a), *part = strndup(a, n);
    printf(" %s %s\n", copy, part);
    free(copy);
    free(part);
}

/* Each as the header's macro, then as the function. */
#define CLASS(name) printf("%d%d", !!name(c), !!HIDE(name)(c))

static void classes(void) {
    for (int c = -128; c < 256; c += rounds > 100 ? 1 : 13) {
        CLASS(isalnum), CLASS(isalpha), CLASS(isblank), CLASS(iscntrl), CLASS(isdigit), CLASS(isgraph);
        CLASS(islower), CLASS(isprint), CLASS(ispunct), CLASS(isspace), CLASS(isupper), CLASS(isxdigit);
        printf(" %d %d %d %d\n", tolower(c), HIDE(tolower)(c), toupper(c), HIDE(toupper)(c));
    }
}

void compare_strings(void) {
    for (int round = 0; round < rounds / 2; round++) {
        char a[12], b[4];
        draw_string(a, round % 2 ? sizeof a : sizeof b);
        draw_string(b, sizeof b);
        pair(a, b, draw() % 8);
    }
    classes();
    char buffer[12];
    for (int code = -1; code <= 40; code++)
        printf("%s; %s\n", strerror(code), strerror_r(code, buffer, sizeof buffer));
    printf("%d %d %s %s %p\n", ffs(HIDE(0)), ffsl(HIDE(1l << 40)), setlocale(LC_ALL, ""), localeconv()->decimal_point,
           (void *)setlocale(LC_ALL, "xx_XX"));
}
