/* Each line that ends in a comment is undefined, and -fsanitize=undefined must say those words. */
// NOLINTBEGIN
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

static volatile int most = INT_MAX, least = INT_MIN, minus = -1, zero, four = 4, sink;
static volatile __int128 wide = (__int128)1 << 126;
static volatile double huge = 1e20, real;
static volatile long double longer = 2.5e10L;
static void *volatile nothing;

__attribute__((noinline, nonnull)) static void take(void *pointer) { sink = 0; }
__attribute__((noinline, returns_nonnull)) static void *give(void) {
    return nothing; /* null pointer returned */
}

int main(int argc, char **argv) {
    for (int turn = 0; turn < 3; turn++)
        sink = most + 1; /* signed integer overflow: 2147483647 + 1 does not fit type 'int' */
    printf("%d\n", sink);
    sink = least - four; /* -2147483648 - 4 */
    wide = wide - -wide; /* 85070591730234615865843651857942052864 */
    sink = -least; /* negation of -2147483648 */
    real = huge / zero; /* division by zero */
    sink = four << (four * 10); /* shift exponent 40 is outside the 32 bits */
    sink = minus << four; /* left shift of negative value -1 */
    sink = most << four; /* left shift of 2147483647 by 4 */
    sink = (int)huge; /* 1e20 is outside the range of type 'int' */
    sink = (int)longer; /* 25000000000.0 is outside */
    sink = __builtin_clz(zero); /* clz() of zero */
    take(nothing); /* null pointer passed as argument 1 */
    nothing = give();

    static struct { int array[4], after; } pair;
    sink = pair.array[four]; /* index 4 out of bounds for type 'int */
    int *volatile odd = (int *)((char *)&pair + 1);
    sink = *odd; /* load of misaligned address */
    volatile char empty[zero]; /* variable length array of 0 elements */
    bool flag, *volatile bad = memset(&flag, 2, 1);
    sink = *bad; /* load of value 2 */
    puts("went on");
}
// NOLINTEND
