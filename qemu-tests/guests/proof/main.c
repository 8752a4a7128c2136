/* Runs the cases of cases.c, or one that needs a whole stack to itself. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

extern const struct test_case {
    const char *name;
    int (*run)(void);
} cases[];

static long variadic_depth(long left, ...) {
    va_list list;
    va_start(list, left);
    volatile long step = va_arg(list, long);
    va_end(list);
    return left == 0 ? 0 : variadic_depth(left - 1, step) + step;
}

static __attribute__((noinline)) int take(long bytes) {
    volatile char *volatile block = __builtin_alloca(bytes);
    return block[0] = 1;
}

int main(int argc, char **argv) {
    if (argc == 3 && strcmp(argv[1], "variadic") == 0)
        return printf("%ld\n", variadic_depth(atol(argv[2]), 1L)) < 0;
    if (argc == 3 && strcmp(argv[1], "alloca") == 0)
        return !take(atol(argv[2]));
    for (const struct test_case *each = cases; each->name; each++)
        printf("%s: %s\n", each->name, each->run() ? "ok" : "wrong");
    return 0;
}
