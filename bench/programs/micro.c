/* micro TURNS: the instructions of a recursive call, a variable-length array and an alloca. */
#include "bench.h"
#include <pthread.h>

enum { DEPTH = 1000 };

static NOINLINE long recurse(long depth) {
    if (depth == 0)
        return 0;
    long below = recurse(depth - 1);
    KEEP(below);
    return below + depth;
}

/* Hides from the compiler what becomes of a buffer. */
static NOINLINE void touch(char *buffer, long bytes) {
    buffer[0] = buffer[bytes - 1] = 1;
    KEEP(buffer);
}

static NOINLINE void with_array(long bytes) {
    char array[bytes];
    touch(array, bytes);
    KEEP(array);
}

static NOINLINE void with_alloca(long bytes) {
    char *block = __builtin_alloca(bytes);
    touch(block, bytes);
    KEEP(block);
}

/* Sizes from 16 bytes to 4 KiB, in no order. */
#define SIZE(turn) (16 + ((turn) * 1237 & 4095))

static NOINLINE void calls(long turns) {
    for (long turn = 0; turn < turns / DEPTH; turn++)
        KEEP(recurse(DEPTH));
}

static NOINLINE void arrays(long turns) {
    for (long turn = 0; turn < turns; turn++)
        with_array(SIZE(turn));
}

static NOINLINE void allocas(long turns) {
    for (long turn = 0; turn < turns; turn++)
        with_alloca(SIZE(turn));
}

struct measurement {
    void (*run)(long);
    long turns;
    uint64_t cost;
};

static void *measure(void *argument) {
    struct measurement *measurement = argument;
    uint64_t start = now();
    measurement->run(measurement->turns);
    measurement->cost = now() - start;
    return NULL;
}

/* Each starts cold, on a new thread with the stack that the command line has set. */
static void on_new_thread(const char *name, void (*run)(long), long turns) {
    struct measurement measurement = {run, turns, 0};
    pthread_t thread;
    void *result;
    if (pthread_create(&thread, NULL, measure, &measurement) || pthread_join(thread, &result) || result)
        abort();
    report(name, (double)measurement.cost / turns);
}

int main(int argc, char **argv) {
    long turns = atol(argv[argc - 1]);
    on_new_thread("call", calls, turns);
    on_new_thread("array", arrays, turns);
    on_new_thread("alloca", allocas, turns);
}
