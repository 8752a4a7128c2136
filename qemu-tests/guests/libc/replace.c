/* Defines functions that the library has too. The library must then allocate from this malloc. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

char *strdup(const char *);

static long double arena[64];
static size_t used;

void *malloc(size_t size) {
    void *block = arena + used;
    used += size / sizeof *arena + 1;
    return block;
}

void *realloc(void *old, size_t size) { return old ? memmove(malloc(size), old, size) : malloc(size); }

void free(void *block) { (void)block; }

/* An older meaning of the name. */
int getline(void) { return 7; }

/* In the library, the first is a second name of another function, and the other is variadic. */
int open64(void) { return 1; }
int warnx(void) { return 2; }

int main(void) {
    char *(*volatile duplicate)(const char *) = strdup;
    char *copy = duplicate("copy");
    printf("%s from %s arena, our getline %d\n", copy, copy == (char *)arena ? "our" : "another", getline());
    free(copy);
    return open64() + warnx() - 3;
}
