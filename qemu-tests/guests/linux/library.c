/* A plug-in. It is built with checks and without. */
#include <stdio.h>

/* Recurses about `kib` deep, in frames of 200 kB. */
__attribute__((noipa)) long recurse(long kib) {
    volatile char frame[200000];
    for (size_t i = 0; i < sizeof frame; i += 1000)
        frame[i] = 1;
    return kib < 200 ? 0 : recurse(kib - 200) + frame[0];
}

long array(long bytes) {
    volatile char on_stack[bytes];
    on_stack[0] = on_stack[bytes - 1] = 1;
    return on_stack[0] + on_stack[bytes - 1];
}
