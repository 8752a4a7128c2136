/* Coroutines that know nothing of split stacks: each way of making one, on each kind of memory. */
#undef _FORTIFY_SOURCE
#define _GNU_SOURCE
#include "harness.h"
#include <alloca.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <ucontext.h>

enum { FIBERS = 4, TURNS = 5, STACK = 48 * KIB, HOME = FIBERS };

/* One way to make coroutines and to switch between them. */
struct kind {
    void (*make)(int index, char *stack);
    void (*transfer)(int from, int to);
};

static const struct kind *kind;
static int running, steps;

static OPAQUE long sum(int count, ...) {
    va_list list;
    long total = 0;
    va_start(list, count);
    while (count--)
        total += va_arg(list, long);
    va_end(list);
    return total;
}

/* Waits in a frame that has stack arguments and an alloca. */
static OPAQUE void step(long a, long b, long c, long d, long e, long f, long self, long bytes) {
    char *text = alloca(bytes), expected[32];
    snprintf(text, bytes, "%ld %ld", self, sum(8, a, b, c, d, e, f, self, bytes));
    kind->transfer(self, HOME);
    snprintf(expected, sizeof expected, "%ld %ld", self, 21 + self + bytes);
    CHECK(strcmp(text, expected) == 0);
    steps++;
}

static void fiber(void) {
    for (int self = running;;)
        step(1, 2, 3, 4, 5, 6, self, 100 + self);
}

static OPAQUE void one_round(void) {
    uintptr_t limit_before = limit();
    for (running = 0; running < FIBERS; running++)
        kind->transfer(HOME, running);
    CHECK(limit() == limit_before);
}

/* The home stack is on another segment for each round, and has live frames on all. */
static void take_turns_on(char *stacks) {
    for (running = 0; running < FIBERS; running++)
        kind->make(running, stacks + running * STACK);
    steps = 0;
    one_round();
    for (int turn = 1; turn < TURNS; turn++)
        descend(turn * 5 * MIB, one_round);
    at_boundary(one_round);
    CHECK(steps == FIBERS * TURNS);
}

static OPAQUE void on_each_memory(const struct kind *chosen) {
    static char in_data[FIBERS * STACK];
    char in_frame[FIBERS * STACK];
    char *mapped = mmap(NULL, sizeof in_data, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    kind = chosen;
    take_turns_on(in_data);
    take_turns_on(mapped);
    take_turns_on(in_frame);
}

static ucontext_t contexts[FIBERS + 1];
static void make_context_for(void (*body)(void), int index, char *stack) {
    getcontext(&contexts[index]);
    contexts[index].uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK};
    contexts[index].uc_link = &contexts[HOME];
    makecontext(&contexts[index], body, 0);
}
static void make_context(int index, char *stack) { make_context_for(fiber, index, stack); }
static void swap(int from, int to) { swapcontext(&contexts[from], &contexts[to]); }
static void get_and_set(int from, int to) {
    volatile int is_back = 0;
    getcontext(&contexts[from]);
    if (!is_back++)
        setcontext(&contexts[to]);
}
static void on_swapcontext(void) { on_each_memory(&(struct kind){make_context, swap}); }
static void on_setcontext(void) { on_each_memory(&(struct kind){make_context, get_and_set}); }

static jmp_buf buffers[FIBERS + 1];
static void jump(int from, int to) {
    if (_setjmp(buffers[from]) == 0)
        _longjmp(buffers[to], 1);
}
static void start_by_context(void) {
    if (_setjmp(buffers[running]) == 0)
        swap(running, HOME);
    fiber();
}
static void make_by_context(int index, char *stack) {
    make_context_for(start_by_context, index, stack);
    swap(HOME, index);
}
static void on_setjmp(void) { on_each_memory(&(struct kind){make_by_context, jump}); }

/* The portable trick: a handler on a `sigaltstack` saves its place and returns. */
static void start_by_signal(int number) {
    volatile long locals[64];
    for (int i = 0; i < 64; i++)
        locals[i] = i;
    if (_setjmp(buffers[running]) == number)
        return;
    for (int i = 0; i < 64; i++)
        CHECK(locals[i] == i);
    fiber();
}
static void on_signal(int number) { start_by_signal(number - SIGUSR1); }
static void make_by_signal(int index, char *stack) {
    (void)index;
    sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = STACK}, NULL);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_signal, .sa_flags = SA_ONSTACK}, NULL);
    raise(SIGUSR1);
    CHECK(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0);
}
static void on_sigaltstack(void) { on_each_memory(&(struct kind){make_by_signal, jump}); }

/* The runtime sees nothing of these switches. */
void switch_stacks(void **from, void *to);
__asm__(".pushsection .text; switch_stacks:"
        ".irp register, rbp, rbx, r12, r13, r14, r15; push %\\register; .endr;"
        "mov %rsp, (%rdi); mov %rsi, %rsp;"
        ".irp register, r15, r14, r13, r12, rbx, rbp; pop %\\register; .endr;"
        "ret; .popsection");
static void *pointers[FIBERS + 1];
static void make_by_hand(int index, char *stack) {
    void **top = (void **)((uintptr_t)(stack + STACK) & -16);
    top[-2] = fiber;
    pointers[index] = top - 8;
}
static void switch_by_hand(int from, int to) { switch_stacks(&pointers[from], pointers[to]); }
static void on_assembly(void) { on_each_memory(&(struct kind){make_by_hand, switch_by_hand}); }

/* A handler switches, as under a timer, so several handlers are under way at once. */
static int next;
static void preempt(int number) {
    int from = next % (FIBERS + 1), to = next / (FIBERS + 1);
    CHECK(number == SIGUSR2);
    swap(from, to);
}
static void switch_by_signal(int from, int to) {
    next = from + to * (FIBERS + 1);
    raise(SIGUSR2);
}
static void preempted(void) {
    static char stacks[FIBERS * STACK];
    signal(SIGUSR2, preempt);
    kind = &(struct kind){make_context, switch_by_signal};
    take_turns_on(stacks);
}

static void nothing(void) {}
static void return_to_link(void) {
    static char stack[STACK];
    volatile uintptr_t limit_before = limit();
    volatile int turns = 0;
    make_context_for(nothing, 0, stack);
    getcontext(&contexts[HOME]);
    if (turns++ == 0)
        setcontext(&contexts[0]);
    CHECK(limit() == limit_before);
    descend(30 * MIB, NULL);
}

static void *one_round_elsewhere(void *unused) { return descend(MIB, one_round), unused; }
static void across_threads(void) {
    static char stacks[FIBERS * STACK];
    kind = &(struct kind){make_context, swap};
    take_turns_on(stacks);
    join(spawn(one_round_elsewhere, NULL));
    one_round();
    CHECK(steps == FIBERS * (TURNS + 2));
}

MAIN(TEST(on_swapcontext), TEST(on_setcontext), TEST(on_setjmp), TEST(on_sigaltstack),
     TEST(on_assembly), TEST(preempted), TEST(return_to_link), TEST(across_threads))
