/* Recurses past an ordinary stack in small frames, or as many large ones as its argument says. */
#include <stdio.h>
#include <stdlib.h>

static __attribute__((noipa)) long bottom(void) { return 0; }

static __attribute__((noipa)) long narrow(long depth) {
    volatile long one = 1;
    return depth == 0 ? 0 : narrow(depth - 1) + one;
}

static __attribute__((noipa)) long wide(long depth) {
    volatile char frame[30000];
    frame[0] = 1;
    return (depth == 0 ? bottom() : wide(depth - 1)) + frame[0];
}

int main(int argc, char **argv) {
    long large = argc > 1 ? atol(argv[1]) : 0;
    printf("%ld\n", large ? wide(large) : narrow(1000000));
}
