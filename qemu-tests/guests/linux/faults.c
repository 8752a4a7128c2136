/* faults MIB: prints the page faults of a recursion whose large frames are hardly used. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>

static __attribute__((noipa)) long descend(long levels) {
    volatile char frame[1 << 20];
    frame[0] = 1;
    return levels == 0 ? 0 : descend(levels - 1) + frame[0];
}

int main(int argc, char **argv) {
    struct rusage usage;
    descend(atol(argv[argc - 1]));
    getrusage(RUSAGE_SELF, &usage);
    printf("%ld\n", usage.ru_minflt);
}
