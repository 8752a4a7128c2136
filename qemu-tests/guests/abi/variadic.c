/* Variadic definitions, which gcc checks and LLVM refuses to. */
#include "many.h"
#include "sweep.h"

#include <stdarg.h>

OUT_OF_LINE static long weigh(int count, ...) {
    MUST_SPLIT();
    va_list list;
    va_start(list, count);
    long sum = 0;
    for (long weight = 100; weight < 100 + count; weight++)
        sum += weight * va_arg(list, long);
    va_end(list);
    return sum;
}

CASE(two_hundred_variadic_arguments) {
    CHECK(weigh(0) == 0);
    CHECK(weigh(200 TWO_HUNDRED(ARGUMENT)) == SUM_OF_SQUARES);
}

CASE(two_hundred_variadic_arguments_through_a_pointer) {
    CHECK(HIDE(&weigh)(200 TWO_HUNDRED(ARGUMENT)) == SUM_OF_SQUARES);
}

struct large {
    char bytes[400];
};
struct aligned {
    _Alignas(32) long value;
};

static void read_every_kind(va_list list) {
    for (int index = 0; index < 10; index++)
        CHECK(va_arg(list, double) == index + 0.5);
    CHECK(va_arg(list, int) == -1);
    CHECK(va_arg(list, long double) == 1.0L / 3);
    struct large large = va_arg(list, struct large);
    CHECK(is_filled(&large, sizeof large, 2));
    CHECK(va_arg(list, struct aligned).value == 77);
}

/* Some named arguments are on the stack too, and the result is in memory. */
static struct large every_kind(long a, long b, long c, long d, long e, long f, struct large named,
                               double real, ...) {
    SPLITS_AS_IT_IS();
    char frame[1500];
    fill(frame, sizeof frame, 0);
    CHECK(a + b + c + d + e == 15 && f == 6 && real == 7.5);
    va_list list, copy;
    for (int pass = 0; pass < 2; pass++) {
        va_start(list, real);
        va_copy(copy, list);
        HIDE(&read_every_kind)(list);
        HIDE(&read_every_kind)(copy);
        va_end(copy);
        va_end(list);
    }
    return named;
}

CASE(variadic_arguments_of_every_kind) {
    static struct large first, second;
    fill(&first, sizeof first, 1);
    fill(&second, sizeof second, 2);
    struct large result =
        HIDE(&every_kind)(1, 2, 3, 4, 5, 6, first, 7.5, 0.5, 1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5, 8.5,
                          9.5, -1, 1.0L / 3, second, (struct aligned){77});
    CHECK(is_filled(&result, sizeof result, 1));
}

OUT_OF_LINE static long recurse(int depth, ...) {
    va_list list;
    va_start(list, depth);
    long below = depth ? recurse(depth - 1, 1L, 2L, 3L, 4L, 5L, 6L, (long)depth) : 0;
    for (int index = 0; index < 7; index++)
        below += va_arg(list, long);
    va_end(list);
    return below;
}

LONG_CASE(deep_variadic_recursion) {
    CHECK(recurse(3000, 0L, 0L, 0L, 0L, 0L, 0L, 0L) == 21 * 3000 + 3000 * 3001 / 2);
    CHECK(stacklet_get_usage().peak > 10 * LARGE_STACK);
}

static void with_array(size_t bytes, ...) {
    MUST_SPLIT();
    char array[bytes];
    va_list list;
    va_start(list, bytes);
    fill(array, bytes, 9);
    descend(1, NULL);
    CHECK(is_filled(array, bytes, va_arg(list, int)));
    va_end(list);
}

CASE(variadic_with_an_array) { HIDE(&with_array)(500, 9); }

DEEP_CASE(variadic_with_an_array_beyond_the_large_stack) { HIDE(&with_array)(200000, 9); }

static int with_labels(int which, ...) {
    MUST_SPLIT();
    static const void *const labels[] = {&&named, &&unnamed};
    va_list list;
    goto *labels[which];
unnamed:
    va_start(list, which);
    which = va_arg(list, int);
    va_end(list);
named:
    return which;
}

CASE(variadic_with_computed_goto) {
    CHECK(HIDE(&with_labels)(0) == 0 && HIDE(&with_labels)(1, 8) == 8);
}

#ifndef __clang__
/* gcc passes the static chain through a split in rax. This one leaves al at 0. */
CASE(nested_and_variadic) {
    _Alignas(256) double outer = 1;
    OUT_OF_LINE double inner(int count, ...) {
        MUST_SPLIT();
        va_list list;
        va_start(list, count);
        outer += va_arg(list, double);
        va_end(list);
        return outer;
    }
    static double step;
    step++;
    CHECK(inner(1, step) == 1 + step);
}
#endif

__attribute__((ms_abi)) static long weigh_for_windows(double real, int count, ...) {
    MUST_SPLIT();
    __builtin_ms_va_list list;
    __builtin_ms_va_start(list, count);
    long sum = real + __builtin_va_arg(list, double);
    for (long weight = 100; weight < 100 + count; weight++)
        sum += weight * __builtin_va_arg(list, long);
    __builtin_ms_va_end(list);
    return sum;
}

CASE(variadic_ms_abi) {
    CHECK(HIDE(&weigh_for_windows)(1.5, 200, 2.5 TWO_HUNDRED(ARGUMENT)) == SUM_OF_SQUARES + 4);
}
