/* Calls into code that has no checks, and back. */
#include "many.h"
#include "prebuilt.h"
#include "sweep.h"

#include <stdarg.h>
#include <stdlib.h>

#define UNCHECKED OUT_OF_LINE __attribute__((no_split_stack))

UNCHECKED static long bounded(long a, long b, long c, long d, long e, long f, long g, double h) {
    MUST_SPLIT();
    char frame[1500];
    fill(frame, sizeof frame, 1);
    descend(1, NULL);
    CHECK(is_filled(frame, sizeof frame, 1));
    return a + b + c + d + e + f + 100 * g + 1000 * h;
}

CASE(bounded_unchecked_call) { CHECK(bounded(1, 2, 3, 4, 5, 6, 7, 8) == 8721); }

CASE(bounded_unchecked_call_through_a_pointer) {
    CHECK(HIDE(&bounded)(1, 2, 3, 4, 5, 6, 7, 8) == 8721);
}

/* A frame takes less than 1 KiB, however it is compiled. */
UNCHECKED static void recurse_through(long bytes) {
    volatile char frame[900];
    frame[HIDE(0)] = frame[HIDE(899)] = 1;
    if (bytes >= 2048)
        recurse_through(bytes - 1024);
    else
        descend(1, NULL);
    CHECK(frame[0] == 1);
}

UNCHECKED static long unbounded(size_t bytes, long b, long c, long d, long e, long f, long g) {
    SPLITS_AS_IT_IS();
    recurse_through(bytes);
    return b + c + d + e + f + 100 * g;
}

#define MOST_OF_IT (LARGE_STACK - 512)

CASE(unbounded_unchecked_call) { CHECK(unbounded(MOST_OF_IT, 2, 3, 4, 5, 6, 7) == 720); }

CASE(unbounded_unchecked_call_through_a_pointer) {
    CHECK(HIDE(&unbounded)(MOST_OF_IT, 2, 3, 4, 5, 6, 7) == 720);
}

/* In the large code model every call is through a pointer, a recursive one too. */
#ifndef __code_model_large__
LONG_CASE(large_stack_is_set_given_back_and_reused) {
    CHECK(stacklet_set_large_stack(1 << 20) == 0);
    size_t depth = stacklet_get_usage().depth;
    unbounded(1000000, 0, 0, 0, 0, 0, 0);
    size_t allocated = stacklet_get_statistics().segments_allocated;
    for (int call = 0; call < 10; call++) {
        unbounded(1000000, 0, 0, 0, 0, 0, 0);
        HIDE(&unbounded)(1000000, 0, 0, 0, 0, 0, 0);
    }
    CHECK(is_stress || stacklet_get_statistics().segments_allocated <= allocated + 1);
    struct stacklet_usage usage = stacklet_get_usage();
    CHECK(usage.depth < depth + 1024 && usage.peak > 1 << 20 && usage.peak < 3 << 20);
    CHECK(stacklet_set_large_stack(LARGE_STACK) == 0);
}
#endif

static long checked_half(long depth);

UNCHECKED static long unchecked_half(long depth) { return depth ? HIDE(checked_half(depth)) : 0; }

/* Compilers would like to inline this, and the recursion would then have no check at all. */
static long checked_half(long depth) {
    volatile char frame[100];
    frame[HIDE(0)] = 1;
    return unchecked_half(depth - 1) + frame[0];
}

LONG_CASE(checks_survive_inlining) {
    CHECK(unchecked_half(2000) == 2000);
    CHECK(stacklet_get_usage().peak > 200000);
}

UNCHECKED static long unchecked_variadic(int count, ...) {
    MUST_SPLIT();
    volatile char frame[500];
    frame[HIDE(0)] = 0;
    va_list list;
    va_start(list, count);
    long sum = frame[0] + va_arg(list, double);
    for (long weight = 100; weight < 100 + count; weight++)
        sum += weight * va_arg(list, long);
    va_end(list);
    return sum;
}

#ifndef __code_model_large__
CASE(direct_call_passes_any_number_of_arguments) {
    CHECK(unchecked_variadic(200, 1.0 TWO_HUNDRED(ARGUMENT)) == SUM_OF_SQUARES + 1);
}
#endif

CASE(pointer_call_passes_256_bytes_or_what_is_set) {
    /* Five in registers, and thirty on the stack. */
    long sum = HIDE(&unchecked_variadic)(35, 1.0 TEN_OF(ARGUMENT, 10) TEN_OF(ARGUMENT, 11)
                                             TEN_OF(ARGUMENT, 12) TEN_OF(ARGUMENT, 13));
    CHECK(sum == 482685 + 1);
    CHECK(stacklet_set_argument_bytes(1600) == 0);
    CHECK(HIDE(&unchecked_variadic)(200, 1.0 TWO_HUNDRED(ARGUMENT)) == SUM_OF_SQUARES + 1);
    CHECK(stacklet_set_argument_bytes(256) == 0);
}

/* These are in assembly.s. */
long sum_in_assembly(long, long, long, long, long, long, long, long);
long push_in_assembly(long count);

CASE(assembly) {
    CHECK(sum_in_assembly(1, 2, 3, 4, 5, 6, 70, 800) == 891);
    CHECK(HIDE(&sum_in_assembly)(1, 2, 3, 4, 5, 6, 70, 800) == 891);
}

CASE(assembly_without_a_bound) {
    CHECK(push_in_assembly(1000) == 500500 && HIDE(&push_in_assembly)(1000) == 500500);
}

static long called_back(long depth) {
    descend(3, NULL);
    return depth ? prebuilt_recursion(5, called_back, depth - 1) : 0;
}

CASE(prebuilt_object) { CHECK(prebuilt_red_zone(3) == 3 * 66); }

CASE(prebuilt_archive) { CHECK(prebuilt_table.recursion(20, labs, -4) == 24); }

DEEP_CASE(callbacks_and_back_again) { CHECK(called_back(20) == 100); }

/* Runs wherever the caller's frame ends, even in the reserve. */
static void copy_without_a_split(void) {
    static char from[600], to[600];
    uintptr_t before = limit();
    memset(from, 'x', HIDE(599));
    memcpy(to, from, HIDE(600));
    memmove(to + 1, to, HIDE(598));
    CHECK(memcmp(from, to, HIDE(600)) == 0 && prebuilt_sum(1, 2) == 3 && limit() == before);
}

static void *count_splits_of_copies(void *unused) {
    uint64_t before = stacklet_get_usage().splits;
    for (int copy = 0; copy < 10; copy++)
        HIDE(&copy_without_a_split)();
    CHECK(stacklet_get_usage().splits == before);
    return unused;
}

CASE(small_functions_need_no_large_stack) {
    HIDE(&copy_without_a_split)();
    CHECK(stacklet_get_usage().peak < LARGE_STACK);
}

DEEP_CASE(small_functions_force_no_split) { stacklet_ensure(1024, count_splits_of_copies, NULL); }
