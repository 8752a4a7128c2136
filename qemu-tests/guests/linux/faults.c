/* Prints the page faults of calls whose large frames are hardly used. */
#include <stdio.h>
#include <sys/resource.h>

static __attribute__((noipa)) long descend(long levels) {
    volatile char frame[1 << 20];
    frame[0] = 1;
    return levels == 0 ? 0 : descend(levels - 1) + frame[0];
}

int main(void) {
    struct rusage usage;
    descend(100);
    getrusage(RUSAGE_SELF, &usage);
    printf("%ld\n", usage.ru_minflt);
}
