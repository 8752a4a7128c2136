#include "prebuilt.h"

long prebuilt_sum(long a, long b) { return a + b; }

/* A leaf whose array lies below the stack pointer. */
long prebuilt_red_zone(long step) {
    volatile long values[12];
    long sum = 0;
    for (int index = 0; index < 12; index++)
        values[index] = index * step;
    for (int index = 0; index < 12; index++)
        sum += values[index];
    return sum;
}
