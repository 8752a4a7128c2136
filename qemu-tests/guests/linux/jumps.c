/* Ways out of a frame that pass the runtime by, and arrays and backtraces. */
#define _GNU_SOURCE
#include "harness.h"
#include <alloca.h>
#include <execinfo.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

/* Around a jump from deep down, which must leave the stack as it was, and able to grow. */
#define BEFORE_JUMP                             \
    volatile uintptr_t limit_before = limit(); \
    volatile size_t live_before = live(), allocated_before = allocated()
#define AFTER_JUMP                                                        \
    CHECK(limit() == limit_before && allocated() > allocated_before);    \
    CHECK(live() <= live_before && blocks_live() == 0);                   \
    descend(30 * MIB, NULL)

static void run_true(void) {
    execl("/bin/true", "true", (char *)NULL);
    _exit(9);
}
static void fork_and_grow(void) {
    BEFORE_JUMP;
    pid_t child = vfork();
    if (child == 0)
        descend(40 * MIB, run_true);
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    AFTER_JUMP;
}
static void vfork_child_splits(void) {
    fork_and_grow();
    at_boundary(fork_and_grow);
}

static void go_to_outer_function(void) {
    __label__ out;
    void leave(void) { goto out; }
    BEFORE_JUMP;
    descend(40 * MIB, leave);
    CHECK(0);
out:
    AFTER_JUMP;
}
static void non_local_goto(void) {
    go_to_outer_function();
    descend(5 * MIB, go_to_outer_function);
}

static void *place[5];
static void jump_with_a_block(void) {
    KEEP(alloca(9 * MIB + room() % 2));
    __builtin_longjmp(place, 1);
}
static void builtin_longjmp(void) {
    BEFORE_JUMP;
    if (__builtin_setjmp(place) == 0)
        descend(20 * MIB, jump_with_a_block);
    AFTER_JUMP;
}

/* This looks like a switch between coroutines, so its segments stay. They must be used again. */
static jmp_buf outer, inner;
static void save_and_leave_for_good(void) {
    if (setjmp(inner) == 0)
        longjmp(outer, 1);
}
static void jump_right_after_setjmp(void) {
    volatile uintptr_t limit_before = limit();
    volatile size_t after_first = 0;
    for (volatile int round = 0; round < 3; round++) {
        if (setjmp(outer) == 0)
            descend(30 * MIB, save_and_leave_for_good);
        if (round == 0)
            after_first = allocated();
        CHECK(limit() == limit_before && allocated() == after_first);
    }
}

static ucontext_t saved;
static void go_back(void) { setcontext(&saved); }
static void handler(int number) { descend(number * MIB, go_back); }
static void interrupt(void) { raise(SIGUSR1); }
static void set_context_from(void (*bottom)(void)) {
    BEFORE_JUMP;
    volatile int turns = 0;
    getcontext(&saved);
    if (turns++ == 0)
        descend(40 * MIB, bottom);
    AFTER_JUMP;
}
static void set_context(void) {
    signal(SIGUSR1, handler);
    set_context_from(go_back);
    set_context_from(interrupt);
}

static OPAQUE void arrays(size_t bytes) {
    for (int turn = 0; turn < 200; turn++) {
        char array[bytes];
        array[0] = array[bytes - 1] = 1;
        KEEP(array);
        CHECK(blocks_live() <= 2);
    }
}
static void array_in_a_loop(void) {
    size_t before = blocks();
    arrays(9 * MIB);
    CHECK(blocks() == before + 200 && blocks_live() == 0);
}

static void *outermost;
static int found;
static OPAQUE void trace(void) {
    void *addresses[64];
    int count = backtrace(addresses, 64);
    for (int i = 0; i < count; i++)
        found += addresses[i] == outermost;
}
static OPAQUE void hold_two_blocks(int depth) {
    for (int i = 0; i < 2; i++)
        KEEP(alloca(9 * MIB + room() % 2));
    depth > 1 ? hold_two_blocks(depth - 1) : trace();
    CHECK(blocks_live() >= 2);
}
static OPAQUE void note_caller(void) {
    outermost = __builtin_return_address(0);
    hold_two_blocks(3);
    KEEP(0);
}
static void backtrace_passes_blocks(void) {
    found = 0;
    note_caller();
    CHECK(found == 1 && blocks_live() == 0);
}

MAIN(TEST(vfork_child_splits), TEST(non_local_goto), TEST(builtin_longjmp), TEST(set_context),
     TEST(jump_right_after_setjmp), TEST(array_in_a_loop), TEST(backtrace_passes_blocks))
