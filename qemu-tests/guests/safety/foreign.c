/* foreign SEED: coroutines that swap rsp by themselves, on stacks of every kind, from any depth. */
#include <assert.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "swap.h"

#define NOINLINE __attribute__((noinline))
enum { BYTES = 64 << 10, THREADS = 4, COROUTINES = 4, TURNS = 30 };

static __thread struct context home, suspended[COROUTINES];
static __thread int running;
static __thread long sum;

static NOINLINE void yield(void) { swap(&suspended[running], &home); }

static NOINLINE long variadic(int count, ...) {
    va_list list;
    va_start(list, count);
    long total = 0;
    for (int index = 0; index < count; index++, yield())
        total += va_arg(list, long);
    va_end(list);
    return total;
}

/* It has stack arguments and an array, and yields with both in use. */
static NOINLINE void walk(long depth, long b, long c, long d, long e, long f, long g) {
    volatile char array[100 + depth];
    array[99] = (char)depth;
    if (depth > 0)
        walk(depth - 1, b, c, d, e, f, g + 1);
    else
        assert(variadic(7, b, c, d, e, f, g, 1L) == 1 + 2 + 3 + 4 + 5 + 10 + 1);
    yield();
    assert(array[99] == depth && g == 10 - depth);
    sum++;
}

#ifdef UNBOUNDED
static __attribute__((no_split_stack)) NOINLINE void descend(long depth) {
    if (depth > 0)
        descend(depth - 1);
    yield();
}
#endif

static void body(void) {
#ifdef UNBOUNDED
    descend(sum + 2);
#endif
    for (volatile long ten = 10;;)
        walk(ten, 1, 2, 3, 4, 5, 0);
}

static NOINLINE void resume_all_from(int depth) {
    volatile char frame[200];
    frame[0] = 1;
    if (depth > 0)
        resume_all_from(depth - 1);
    else
        for (running = 0; running < COROUTINES; running++)
            swap(&home, &suspended[running]);
    assert(frame[0] == 1);
}

static long seed;

static void *run(void *thread) {
    /* Below the thread's segments, among them, within one, and far above. */
    static char in_image[THREADS][BYTES];
    char in_frame[BYTES];
    char *stacks[COROUTINES] = {malloc(BYTES), malloc(8 << 20), in_frame, in_image[(long)thread]};
    for (int index = 0; index < COROUTINES; index++)
        start(&suspended[index], (void **)(((size_t)stacks[index] + BYTES) & -16), body);
    for (int turn = 0; turn < TURNS; turn += 2) {
        /* From here, `in_frame` lies in the current segment, and from below in an older one. */
        for (running = 0; running < COROUTINES; running++)
            swap(&home, &suspended[running]);
        resume_all_from((turn * 211 + seed * 37 + (long)thread) % 3000);
    }
    free(stacks[0]);
    free(stacks[1]);
    return (void *)sum;
}

int main(int argc, char **argv) {
    seed = atol(argv[argc - 1]);
    pthread_t threads[THREADS];
    for (long index = 0; index < THREADS; index++)
        assert(!pthread_create(&threads[index], NULL, run, (void *)index));
    for (int index = 0; index < THREADS; index++) {
        void *result;
        assert(!pthread_join(threads[index], &result));
        printf("%ld ", (long)result);
    }
}
