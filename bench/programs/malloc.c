/* `malloc SIZE...`: what `malloc` and `free` of each size cost together, with the loop. */
#include "bench.h"

enum { TURNS = 10000, HELD = 1000 };

/* Frees each block at once. */
static NOINLINE double pairs(size_t size) {
    uint64_t start = now();
    for (int turn = 0; turn < TURNS; turn++) {
        void *block = malloc(size);
        KEEP(block);
        free(block);
    }
    return (double)(now() - start) / TURNS;
}

/* Holds far more blocks than a CPU's cache does, and then frees them all. */
static NOINLINE double batches(size_t size) {
    static void *blocks[HELD];
    uint64_t start = now();
    for (int turn = 0; turn < TURNS / HELD; turn++) {
        for (int index = 0; index < HELD; index++)
            blocks[index] = malloc(size);
        KEEP(blocks);
        for (int index = 0; index < HELD; index++)
            free(blocks[index]);
    }
    return (double)(now() - start) / TURNS;
}

int main(int count, char **arguments) {
    for (int index = 1; index < count; index++) {
        size_t size = strtoul(arguments[index], NULL, 10);
        char name[64];
        snprintf(name, sizeof name, "pair-%zu", size);
        report(name, pairs(size));
        snprintf(name, sizeof name, "batch-%zu", size);
        report(name, batches(size));
    }
}
