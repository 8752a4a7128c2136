/* What the kernel shows: deep recursion under the timer, in threads and in a system call. */
#include "calls.h"
#include "kernel.h"

#define MIB (1ul << 20)

extern const char user_program[], user_program_end[];
_Noreturn void enter_user(uintptr_t pc, uintptr_t sp);

static volatile int is_deep_done;

/* Returns how many frames were still intact on the way back. */
__attribute__((noinline)) static uint64_t descend(uint64_t levels) {
    volatile uint64_t mark = levels;
    if (levels == 0)
        return 0;
    /* However fast the machine is, the timer comes on the way down. */
    if (levels % 10000 == 0)
        for (uint64_t start = ticks; ticks == start;) {
        }
    uint64_t below = descend(levels - 1);
    return below + (mark == levels);
}

static void deep(void) {
    uint64_t depth = descend(200000);
    print("depth %u, preempted %u times\n", depth, (uint64_t)current->preemptions);
    is_deep_done = 1;
}

static void shallow(void) {
    while (!is_deep_done)
        if (descend(300) != 300)
            power_off(1);
}

static void runaway(void) { descend(UINT64_MAX); }

static void user(void) {
    volatile char *to = (char *)USER_MEMORY;
    for (const char *from = user_program; from != user_program_end;)
        *to++ = *from++;
    enter_user(USER_MEMORY, USER_STACK);
}

uint64_t system_call(uint64_t call, uint64_t argument) {
    switch (call) {
    case CALL_SET_FS:
        write_msr(MSR_FS_BASE, current->user_fs = argument);
        return 0;
    case CALL_USER_TICKS:
        return user_ticks;
    case CALL_DESCEND:
        return descend(argument);
    case CALL_REPORT:
        print("system call %u deep, with the user's own fs\n", argument);
        return 0;
    default:
        return UINT64_MAX;
    }
}

int main(void) {
    machine_start();
    stacks_start();

    spawn(deep, 400 * MIB);
    spawn(shallow, MIB);
    spawn(runaway, MIB);
    run_threads();
    spawn(user, 32 * MIB);
    run_threads();

    print("%u segments allocated, %u bytes leaked\n", stacklet_segments_allocated(), bytes_in_use);
    power_off(bytes_in_use != 0);
}
