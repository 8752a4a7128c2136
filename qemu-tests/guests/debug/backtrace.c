/* Ends in a backtrace, in the way that the argument names. Tests find lines by their comments. */
#include <alloca.h>
#include <stdlib.h>
#include <string.h>

#define OPAQUE __attribute__((noinline))
#define USE(value) __asm__ volatile("" : : "r"(value) : "memory")

static const char *how;
static volatile size_t large = 100000;
static void (*volatile nowhere)(void);

OPAQUE void endless(int depth) {
    if (depth >= 0)
        endless(depth + 1); /* line: endless */
    USE(depth);
}

OPAQUE void bottom(void) {
    if (!strcmp(how, "abort"))
        abort(); /* line: abort */
    if (!strcmp(how, "fault"))
        *(volatile int *)16 = 1; /* line: fault */
    if (!strcmp(how, "null"))
        nowhere(); /* line: null */
    if (!strcmp(how, "overflow"))
        endless(0); /* line: overflow */
    USE(0);
}

OPAQUE void recurse(int depth) {
    if (depth == 0)
        bottom(); /* line: bottom */
    else
        recurse(depth - 1); /* line: recurse */
    USE(depth);
}

/* gcc finds the caller of this frame through a pointer. */
OPAQUE void realigned(size_t bytes) {
    _Alignas(64) char aligned[64];
    char variable[bytes];
    USE(aligned);
    USE(variable);
    recurse(1000); /* line: realigned */
    USE(variable);
}

/* Its return address is diverted, since the alloca goes to the heap. */
OPAQUE void diverted(void) {
    char *first = alloca(large), *second = alloca(large);
    USE(first);
    USE(second);
    realigned(large); /* line: diverted */
    USE(first);
}

int main(int count, char **arguments) {
    how = arguments[count - 1];
    diverted(); /* line: main */
    return 0;
}
