#include "compare.h"
#include <err.h>
#include <getopt.h>
#include <malloc.h>
#include <math.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

static void memory(void) {
    SHOW("%p", HIDE(malloc)(SIZE_MAX - 8));
    SHOW("%p", HIDE(calloc)(1ul << 33, 1ul << 33));
    SHOW("%p", HIDE(malloc)(1ul << 60));
    char *block = strdup("kept");
    SHOW("%p", HIDE(realloc)(block, 1ul << 60));
    for (size_t size = 5; size < 1 << 20; size *= 7) {
        block = realloc(block, size);
        unsigned char *dirty = memset(HIDE(malloc)(size), 1, size);
        HIDE(free)(dirty);
        unsigned char *zeros = HIDE(calloc)(size, 1);
        printf("%s %d %d %d\n", block, !memchr(zeros, 1, size), (int)((uintptr_t)HIDE(block) % 16), malloc_usable_size(block) >= size);
        free(zeros);
    }
    int moves = 0;
    for (int size = 5; size < 10 * rounds; size++) {
        uintptr_t before = (uintptr_t)block;
        block = realloc(block, size);
        moves += (uintptr_t)block != before;
    }
    printf("%s, seldom moved: %d\n", block, moves < 100);
    free(block);
    for (size_t align = 4; align <= 1 << 16; align *= 4) {
        void *first = HIDE(aligned_alloc)(align, align), *second = NULL;
        int error = posix_memalign(&second, align, 1);
        printf("%d %zu %zu\n", error, (uintptr_t)first % align, (uintptr_t)HIDE(second) % align);
        free(first);
        free(second);
    }
}

static int by_first_byte(const void *a, const void *b) { return *(const char *)a - *(const char *)b; }
static int scaled(const void *a, const void *b, void *factor) { return *(int *)factor * by_first_byte(a, b); }
static int inconsistent(const void *a, const void *b) { return a < b ? 1 : -1; }

static void sorting(void) {
    for (int count = 0; count < 20; count += 3) {
        char items[20][3] = {""};
        for (int i = 0; i < count; i++)
            memcpy(items[i], (char[]){'a' + draw() % 9, 'A' + i, ' '}, 3);
        qsort_r(items, count, 3, scaled, &(int){-1});
        qsort(items, count, 3, by_first_byte);
        char *found = HIDE(bsearch)("e", items, count, 3, by_first_byte);
        printf("%.*s %.1s\n", 3 * count, (char *)items, found ? found : "-");
        qsort(items, count, 3, inconsistent);
    }
}

static void sequences(void) {
    static const unsigned seeds[] = {0, 42, 0x7fffffff, 0xfedcba98};
    printf("%d\n", rand());
    for (size_t i = 0; i < COUNT(seeds); i++) {
        unsigned state = seeds[i];
        srand(state);
        srand48(state);
        for (int skip = 0; skip < 40; skip++)
            rand();
        SHOW("%ld", random());
        SHOW("%d", rand_r(&state));
        SHOW("%a", drand48());
        SHOW("%ld", lrand48());
        SHOW("%ld", mrand48());
    }
}

static void variables(void) {
    extern char **environ;
    setenv("A", "1", 0), setenv("A", "2", 0), setenv("AB", "3", 1), putenv("C=4"), putenv("C=5");
    printf("%s %s %s %d\n", getenv("A"), getenv("AB"), getenv("C"), !getenv("B"));
    SHOW("%d", setenv("A=", "1", 1));
    unsetenv("A");
    for (char **entry = environ; *entry; entry++)
        puts(*entry);
}

static void options(void) {
    static char *words[] = {"-a", "-ab", "-bvalue", "-c", "-cx", "-z", "-", "--", "file", "other", "--all", "--be=1",
        "--begin", "--colour", "--colour=red", "--flag", "--flag=1", "--unknown"};
    static const char *letters[] = {":ab:c::", "+:ab:c::", "-ab:c::"};
    int flag = 0;
    const struct option table[] = {{"all", 0, NULL, 'a'}, {"begin", 1, NULL, 'b'}, {"colour", 2, NULL, 'c'}, {"flag", 0, &flag, 7}, {0}};
    for (int round = 0; round < rounds / 2; round++) {
        char *argv[8] = {"program"};
        int argc = 1 + draw() % 7, index = -1;
        for (int i = 1; i < argc; i++)
            printf("%s ", argv[i] = PICK(words));
        optind = 0;
        for (int code; (code = getopt_long(argc, argv, letters[round % 3], table, &index)) != -1;) {
            printf("[%d %s %d %d %d", code, optarg ? optarg : "", code == '?' ? optopt : 0, index, flag);
            printf(" %d %s]", optind, argv[optind - 1]);
            /* This option takes a second value. */
            optind += code == 'b' && optind < argc;
        }
        for (int i = 1; i < argc; i++)
            printf(i < optind ? " %s" : " <%s>", argv[i]);
        puts("");
    }
}

static void dates(void) {
    for (int round = 0; round < rounds / 4; round++) {
        /* Every other one is near a new year, where the week numbers differ. */
        time_t when = round % 2 ? (time_t)(draw() % 40000000000) - 20000000000 : (time_t)(draw() % 130) * 31556952 + draw() % 600000 - 300000;
        struct tm date = *gmtime(&when);
        char text[256];
        size_t length = strftime(text, sizeof text, "%a %A %b %B %c %C %D %e %F %g %G %I %j %k %l %p %r %R %s %u %U %V %w %W %z %Z %-d %_m %Ey %% %q", &date);
        printf("%zu %s %zu %s", length, text, strftime(text + 200, 4, "%Y", &date), ctime(&when));
        date.tm_mon -= draw() % 50, date.tm_mday += draw() % 500, date.tm_sec -= draw() % 100000;
        time_t moved = mktime(&date);
        printf("%.0f %d %s", difftime(moved, when), date.tm_yday, asctime(&date));
    }
    SHOW("%d", !gmtime(&(time_t){LONG_MAX}));
}

/* Twelve digits, since libraries may differ in the last bit. */
#define ONE(name) printf(#name " %.12g %.4g\n", name(x), name##f(x))
#define TWO(name) printf(#name " %.12g %.4g\n", name(x, y), name##f(x, y))

static void mathematics(void) {
    double x = HIDE(0.625), y = HIDE(-2.5), whole;
    ONE(acos), ONE(asin), ONE(atan), ONE(cos), ONE(sin), ONE(tan), ONE(asinh), ONE(atanh), ONE(cosh), ONE(sinh);
    ONE(tanh), ONE(exp), ONE(exp2), ONE(expm1), ONE(log), ONE(log2), ONE(log10), ONE(log1p), ONE(logb), ONE(sqrt);
    ONE(cbrt), ONE(erf), ONE(erfc), ONE(tgamma), ONE(lgamma), ONE(ceil), ONE(floor), ONE(round), ONE(trunc), ONE(rint);
    ONE(j0), ONE(y1), ONE(nearbyint), TWO(atan2), TWO(pow), TWO(hypot), TWO(fmod), TWO(remainder), TWO(fdim), TWO(fmax), TWO(fmin);
    int exponent;
    double fraction = frexp(y, &exponent), part = modf(y, &whole);
    printf("%g %d %g %g %g %g %a\n", fraction, exponent, part, whole, ldexp(x, 5), fma(x, y, x), nextafter(x, y));
    printf("%ld %lld %d %La\n", lround(y), llrint(y), ilogb(y), sqrtl(x));
    long double z0 = y;
    printf("%La %La %La %La %La\n", HIDE(floorl)(z0), HIDE(ceill)(z0), HIDE(truncl)(z0), HIDE(rintl)(z0), HIDE(fabsl)(z0));
    printf("%La %La %g %g\n", ldexpl(z0, HIDE(9000)), HIDE(fmodl)(1e4000L, z0), scalbln(x, HIDE(3l)), HIDE(nan)(""));
    SHOW("%d", isnan(HIDE(sqrt)(y)) != 0);
    SHOW("%g", HIDE(log)(0));
    SHOW("%g", HIDE(exp)(1000));
    div_t small = HIDE(div)(-7, 2);
    ldiv_t large = HIDE(ldiv)(1l << 40, -7);
    printf("%d %d %ld %ld %d %ld\n", small.quot, small.rem, large.quot, large.rem, HIDE(abs)(-3), HIDE(labs)(-4));

    /* These are calls to the compiler's helper routines. */
    __int128 wide = (__int128)HIDE(LONG_MAX) * 1000003;
    _Complex double z = HIDE(x + y * 1.0i);
    printf("%ld %g %d %g\n", (long)(wide / HIDE(77777777) % HIDE(1000000007)), (double)wide,
           __builtin_popcountl(HIDE(0xf0f0ul)), __real__(z * z / (z + 1)));
}

static void on_signal(int number) { printf("signal %d\n", number); }

void compare_stdlib(void) {
    memory();
    sorting();
    sequences();
    variables();
    options();
    dates();
    mathematics();
    errno = EDOM;
    warn("with a cause %d", 1);
    warnx("without one");
    printf("%d %ld\n", getpagesize(), sysconf(_SC_PAGESIZE));
    SHOW("%d", signal(SIGUSR1, on_signal) == SIG_DFL);
    SHOW("%d", raise(SIGUSR1));
    SHOW("%d", signal(SIGUSR1, SIG_IGN) == on_signal);
    SHOW("%d", raise(SIGUSR1));
    SHOW("%d", signal(SIGKILL, on_signal) == SIG_ERR);
}
