/* Arrays in loops, in functions that also call alloca. The arrays must not pile up, and the
   allocas must stay. Each block is too large for a segment, and the budget holds about 100. */
#include <alloca.h>
#include <assert.h>
#include <stdio.h>
#include <string.h>

#define OPAQUE __attribute__((noinline))
#define TURNS 1000
#define KEPT 10

static volatile size_t large = 40000;

OPAQUE static char *fill(char *block, int value) { return memset(block, value, large); }
OPAQUE static void check(const char *block, int value) {
    assert(block[0] == value && block[large / 2] == value && block[large - 1] == value);
}

OPAQUE static void alloca_before(void) {
    char *name = fill(alloca(large), 1);
    for (int turn = 0; turn < TURNS; turn++) {
        char line[large];
        fill(line, 2);
    }
    check(name, 1);
}

/* The first array is the frame's oldest block, and each alloca is newer than some array. */
OPAQUE static void allocas_between(void) {
    char *kept[KEPT];
    for (int turn = 0; turn < TURNS; turn++) {
        {
            char line[large];
            fill(line, -1);
        }
        if (turn < KEPT)
            kept[turn] = fill(alloca(large), turn);
    }
    for (int index = 0; index < KEPT; index++)
        check(kept[index], index);
}

OPAQUE static void allocas_within(void) {
    char *kept[KEPT];
    for (int turn = 0; turn < TURNS; turn++) {
        char outer[large];
        fill(outer, -1);
        if (turn < KEPT)
            kept[turn] = fill(alloca(large), turn);
        for (int again = 0; again < 2; again++) {
            char inner[large];
            fill(inner, -2);
        }
        check(outer, -1);
    }
    for (int index = 0; index < KEPT; index++)
        check(kept[index], index);
}

/* Both come from one place in the source. */
#define BOTH(turn, kept)                                                                           \
    { char line[large]; fill(line, -1); }                                                          \
    if (turn < KEPT) kept[turn] = fill(alloca(large), turn)

OPAQUE static void in_one_macro(void) {
    char *kept[KEPT];
    for (int turn = 0; turn < TURNS; turn++) {
        BOTH(turn, kept);
    }
    for (int index = 0; index < KEPT; index++)
        check(kept[index], index);
}

OPAQUE static void unrolled(int turns) {
    char *name = fill(alloca(large), 1);
#pragma GCC unroll 4
    for (int turn = 0; turn < turns; turn++) {
        char line[large];
        fill(line, 2);
    }
    check(name, 1);
}

int main(int argc, char **argv) {
    alloca_before();
    allocas_between();
    allocas_within();
    in_one_macro();
    unrolled(argc * TURNS);
    puts("done");
}
