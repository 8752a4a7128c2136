/* Recurses as many MiB as its argument says, through a nested function's trampoline. */
#include <stdio.h>
#include <stdlib.h>

static __attribute__((noipa)) long call(long (*function)(void)) { return function(); }

static __attribute__((noipa)) long descend(long kib) {
    volatile char frame[1000];
    frame[0] = 1;
    long inner(void) { return frame[0]; }
    return kib == 0 ? 0 : descend(kib - 1) + call(inner);
}

int main(int argc, char **argv) { printf("%ld\n", descend(atol(argv[argc - 1]) << 10) >> 10); }
