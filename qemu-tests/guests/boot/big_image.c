// An image of any size. It writes to each MiB of itself, and counts them.
#include <stdio.h>

#ifndef MEBIBYTES
#define MEBIBYTES 1u
#endif

static volatile unsigned char array[MEBIBYTES << 20];

int main(void) {
    unsigned sum = 0;
    for (unsigned mebibyte = 1; mebibyte <= sizeof array >> 20; mebibyte++)
        array[(mebibyte << 20) - 1] += 1;
    for (unsigned mebibyte = 1; mebibyte <= sizeof array >> 20; mebibyte++)
        sum += array[(mebibyte << 20) - 1];
    printf("%u\n", sum);
}
