/* Tail calls, nested functions, the stack protector and thread-local variables. */
#include "sweep.h"

#include <sched.h>

#ifdef __clang__
#define TAIL __attribute__((musttail))
#define MAKES_TAIL_CALLS
#else
#define TAIL
#define MAKES_TAIL_CALLS __attribute__((optimize("O2")))
#endif

/* Without optimisation gcc makes no tail calls at all. */
#if defined __clang__ || defined __OPTIMIZE__
static long pong(long left, long sum, long c, long d, long e, long f, long g, long h);

/* The frames differ, so that a segment that fits one does not fit the other. */
MAKES_TAIL_CALLS static long ping(long left, long sum, long c, long d, long e, long f, long g,
                                  long h) {
    volatile char frame[40];
    frame[HIDE(0)] = 1;
    if (left == 0) {
        CHECK(stacklet_get_usage().segments < 10);
        return sum + g + 10 * h;
    }
    TAIL return HIDE(&pong)(left - 1, sum + frame[0], c, d, e, f, h, g);
}

MAKES_TAIL_CALLS static long pong(long left, long sum, long c, long d, long e, long f, long g,
                                  long h) {
    SPLITS_AS_IT_IS();
    volatile char frame[900];
    frame[HIDE(0)] = 2;
    TAIL return HIDE(&ping)(left, sum + frame[0], c, d, e, f, g + 1, h);
}

CASE(tail_calls) { CHECK(HIDE(&ping)(3, 0, 0, 0, 0, 0, 100, 200) == 9 + 202 + 1010); }

LONG_CASE(long_loop_of_tail_calls) {
    CHECK(HIDE(&ping)(100000, 0, 0, 0, 0, 0, 0, 0) == 300000 + 11 * 50000);
    CHECK(stacklet_get_usage().peak < 32768);
}
#endif

#ifndef __clang__
CASE(nested_functions) {
    long outer = 5;
    OUT_OF_LINE long inner(long a, long b, long c, long d, long e, long f, long g) {
        MUST_SPLIT();
        char frame[1500];
        fill(frame, sizeof frame, 0);
        return outer += a + b + c + d + e + f + g;
    }
    CHECK(inner(1, 2, 3, 4, 5, 6, 7) == 33 && outer == 33);
}

static void make_trampoline(void) {
    MUST_SPLIT();
    long outer = 5;
    long inner(long step) {
        MUST_SPLIT();
        return outer += step;
    }
    CHECK(HIDE(&inner)(2) == 7 && outer == 7);
}

CASE_UP_TO(trampolines, 512) { HIDE(&make_trampoline)(); }

DEEP_CASE(nested_recursion_with_arrays) {
    long visits = 0;
    void visit(int depth) {
        char array[HIDE(200)];
        fill(array, sizeof array, depth);
        visits++;
        if (depth > 0)
            visit(depth - 1);
        CHECK(is_filled(array, sizeof array, depth));
    }
    visit(50);
    CHECK(visits == 51);
}
#endif

static __thread long initialised = 42;
static __thread _Alignas(64) char zeroed[24];

static void count_alone(void) {
    long before = initialised++;
    sched_yield();
    CHECK(initialised == before + 1);
}

static void *use_own_variables(void *seed) {
    CHECK(initialised == 42 && zeroed[0] == 0 && zeroed[23] == 0);
    CHECK(HIDE((uintptr_t)zeroed) % 64 == 0);
    initialised = (long)seed;
    fill(zeroed, sizeof zeroed, (long)seed);
    descend(3, count_alone);
    CHECK(initialised == (long)seed + 1 && is_filled(zeroed, sizeof zeroed, (long)seed));
    return NULL;
}

DEEP_CASE(thread_local_variables) {
    pthread_t threads[3];
    long before = initialised;
    for (long index = 0; index < 3; index++)
        CHECK(pthread_create(&threads[index], NULL, use_own_variables, (void *)(index + 1)) == 0);
    descend(3, count_alone);
    for (int index = 0; index < 3; index++)
        CHECK(pthread_join(threads[index], NULL) == 0);
    CHECK(initialised == before + 1);
}

/* These last like alloca. gcc's arrays in the same file are then not released each turn, so this
 * case is not in alloca.c. */
DEEP_CASE(aligned_allocas_in_a_loop) {
    char *blocks[4];
    int count = 0;
again:
    blocks[count] = __builtin_alloca_with_align(HIDE(100000), 8 * 128);
    fill(blocks[count], 100000, count);
    if (++count < HIDE(4))
        goto again;
    while (count--)
        CHECK(HIDE((uintptr_t)blocks[count]) % 128 == 0 && is_filled(blocks[count], 100000, count));
}

static int cleaned;

static void clean(int *value) { cleaned = 10 * cleaned + *value; }

static int interpret(const char *program) {
    MUST_SPLIT();
    static const void *const steps[] = {&&stop, &&add, &&call};
    int total = 0;
    goto *steps[*program++ - '0'];
add:
    total += 3;
    goto *steps[*program++ - '0'];
call:
    total *= HIDE(&interpret)("110");
    goto *steps[*program++ - '0'];
stop:
    return total;
}

CASE(computed_goto_and_cleanup) {
    cleaned = 0;
    {
        __attribute__((cleanup(clean))) int first = 1, second = 2;
        CHECK(HIDE(&interpret)("1210") == 21);
    }
    CHECK(cleaned == 21);
}
