/* Signal handlers that are checked code, and grow. */
#define _GNU_SOURCE
#include "harness.h"
#include <alloca.h>
#include <errno.h>
#include <execinfo.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/time.h>
#include <ucontext.h>

static OPAQUE void handle(int number, void *handler, int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = flags | SA_SIGINFO};
    CHECK(sigaction(number, &action, NULL) == 0);
}
static OPAQUE int is_blocked(int number) {
    sigset_t set;
    pthread_sigmask(SIG_BLOCK, NULL, &set);
    return sigismember(&set, number);
}
static OPAQUE void large_frame(void) {
    char frame[2 * MIB];
    frame[0] = frame[sizeof frame - 1] = 1;
    KEEP(frame);
}
static OPAQUE void large_alloca(void) {
    char *block = alloca(9 * MIB + room() % 2);
    block[0] = block[9 * MIB - 1] = 1;
    KEEP(block);
}

static atomic_long handled, finished;
static void grow_in_handler(int number) {
    (void)number;
    large_frame();
    large_alloca();
    handled++;
}

static OPAQUE double crosses(double x, long a, long b, long c, long d, long e, long f, long g) {
    descend(0, NULL);
    return x + a + b + c + d + e + f + g;
}
static OPAQUE void cross_both_ways(void) {
    if (room() > 0)
        return cross_both_ways(), ({ KEEP(0); });
    for (long i = 0; handled < 3000; i++) {
        CHECK(crosses(.5, i, 1, 1, 1, 1, 1, i) == 2 * i + 5.5);
        if (i % 4096 == 0)
            descend(6 * MIB, large_alloca);
    }
}
static void *endure(void *unused) {
    cross_both_ways();
    finished++;
    return unused;
}

static void storm(void) {
    const int numbers[] = {SIGUSR1, SIGUSR2, SIGURG, SIGWINCH, SIGIO, SIGPROF};
    pthread_t threads[3];
    handled = finished = 0;
    for (int i = 0; i < 6; i++)
        signal(numbers[i], grow_in_handler);
    size_t before = allocated();
    for (int i = 0; i < 3; i++)
        threads[i] = spawn(endure, NULL);
    for (long i = 0; finished < 3; i++) {
        pthread_kill(threads[i / 6 % 3], numbers[i % 6]);
        if (i % 7 == 0)
            nanosleep(&(struct timespec){.tv_nsec = 10000}, NULL);
    }
    for (int i = 0; i < 3; i++)
        join(threads[i]);
    CHECK(allocated() - before >= 2 * 3000);
}

/* With the trap flag set, a signal lands after every instruction. */
#define SINGLE_STEP(operation) \
    __asm__ volatile("sub $128, %%rsp; pushf; " operation ", (%%rsp); popf; add $128, %%rsp" ::: "cc", "memory")
extern char __morestack[], __morestack_end[], __stacklet_cross_return[];
static sigjmp_buf target;
static long steps, steps_inside, quick_returns, jump_at;

static void step(int number, siginfo_t *info, ucontext_t *context) {
    char *pc = (char *)context->uc_mcontext.gregs[REG_RIP];
    CHECK(number == SIGTRAP && info->si_signo == SIGTRAP);
    int is_inside = __morestack <= pc && pc < __morestack_end;
    steps_inside += is_inside;
    quick_returns += pc == __stacklet_cross_return;
    /* An unwinder gets past every instruction. */
    void *frames[8];
    CHECK(!is_inside || backtrace(frames, 8) == 8);
    large_frame();
    if (++steps == jump_at)
        siglongjmp(target, 1);
}
static OPAQUE void step_across(void) {
    if (room() > 0)
        return step_across(), ({ KEEP(0); });
    /* Get the spares first. The slow path blocks signals, and a blocked trap is fatal. */
    for (int round = 0; round < 2; round++) {
        KEEP(crosses(0, 0, 0, 0, 0, 0, 0, 0) > 0);
        descend(0, NULL);
    }
    SINGLE_STEP("orq $0x100");
    double sum = crosses(.5, 1, 2, 3, 4, 5, 6, 7);
    descend(0, NULL);
    SINGLE_STEP("andq $~0x100");
    CHECK(sum == 28.5);
}

static void every_instruction_of_a_crossing(void) {
    handle(SIGTRAP, step, 0);
    steps = steps_inside = quick_returns = jump_at = 0;
    step_across();
    CHECK(steps_inside > 50);
    /* That is `descend`, which has no stack arguments. The large model keeps gcc's prologues. */
#ifndef __code_model_large__
    CHECK(quick_returns == 1);
#endif

    volatile size_t live_before = live();
    volatile uintptr_t limit_before = limit();
    for (jump_at = steps; jump_at > 0; jump_at--) {
        steps = 0;
        if (sigsetjmp(target, 1) == 0)
            step_across();
        CHECK(steps == jump_at && limit() == limit_before && live() <= live_before);
    }
}

static char alternate[16 * KIB];
static volatile int nesting;
static OPAQUE void raise_again(void) {
    if (++nesting < 5)
        raise(SIGUSR1);
    else if (jump_at)
        siglongjmp(target, 1);
}
static void nest(int number, siginfo_t *info) {
    info->si_errno = nesting;
    int mine = nesting;
    descend(2 * MIB, raise_again);
    CHECK(number == SIGUSR1 && info->si_errno == mine);
}

static void nested_on_an_alternate_stack(void) {
    stack_t stack = {.ss_sp = alternate, .ss_size = sizeof alternate};
    CHECK(sigaltstack(&stack, NULL) == 0);
    handle(SIGUSR1, nest, SA_ONSTACK | SA_NODEFER);
    volatile size_t live_before = live();
    for (jump_at = 0; jump_at < 2; jump_at++) {
        nesting = 0;
        if (sigsetjmp(target, 1) == 0)
            raise(SIGUSR1);
        CHECK(nesting == 5 && live() <= live_before);
        CHECK(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == 0 && stack.ss_sp == alternate);
    }
}

static void where_am_i(int number) {
    stack_t stack;
    CHECK(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == SS_ONSTACK);
    handled += (size_t)((char *)&number - (char *)stack.ss_sp) < stack.ss_size;
}

static void a_handler_starts_on_its_alternate_stack(void) {
    static char ample[64 * KIB];
    CHECK(sigaltstack(&(stack_t){.ss_sp = ample, .ss_size = sizeof ample}, NULL) == 0);
    handle(SIGUSR1, where_am_i, SA_ONSTACK);
    handled = 0;
    raise(SIGUSR1);
    CHECK(handled == 1);
}

static void one_too_small_to_grow_from_is_left(void) {
    stack_t stack = {.ss_sp = alternate, .ss_size = 8 * KIB};
    CHECK(sigaltstack(&stack, NULL) == 0);
    handle(SIGUSR1, nest, SA_ONSTACK | SA_NODEFER);
    nesting = jump_at = 0;
    raise(SIGUSR1);
    CHECK(nesting == 5 && sigaltstack(NULL, &stack) == 0 && stack.ss_flags == 0);
}

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
static void system_v_handlers(void) {
    handled = 0;
    sigset(SIGUSR1, grow_in_handler);
    CHECK(sigset(SIGUSR1, SIG_HOLD) == grow_in_handler && raise(SIGUSR1) == 0 && handled == 0);
    CHECK(sigset(SIGUSR1, grow_in_handler) == SIG_HOLD && handled == 1);
}

static void check_mask(int number) {
    CHECK(is_blocked(number) && is_blocked(SIGHUP) && !is_blocked(SIGTERM));
    handled++;
}

static void actions_read_back_as_set(void) {
    struct sigaction action = {.sa_handler = check_mask, .sa_flags = SA_RESETHAND}, old;
    sigaddset(&action.sa_mask, SIGHUP);
    CHECK(sigaction(SIGUSR1, &action, NULL) == 0 && sigaction(SIGUSR1, NULL, &old) == 0);
    CHECK(old.sa_handler == check_mask && (old.sa_flags & (SA_SIGINFO | SA_RESETHAND)) == SA_RESETHAND);
    CHECK(sigismember(&old.sa_mask, SIGHUP) && !sigismember(&old.sa_mask, SIGTERM));
    handled = 0;
    errno = EDOM;
    raise(SIGUSR1);
    CHECK(handled == 1 && errno == EDOM && !is_blocked(SIGHUP));
    CHECK(signal(SIGUSR1, check_mask) == SIG_DFL && signal(SIGUSR1, SIG_IGN) == check_mask);
    const int bad[] = {-1, 0, SIGKILL, 65};
    for (int i = 0; i < 4; i++)
        CHECK(signal(bad[i], check_mask) == SIG_ERR && errno == EINVAL);
}

void *__splitstack_find(void *, void *, size_t *, void **, void **, void **);
static char *root;
static void scan(int number) {
    void *segment = NULL, *sp = NULL, *initial = NULL;
    size_t len;
    for (char *range; (range = __splitstack_find(segment, sp, &len, &segment, &sp, &initial));)
        handled += number == SIGUSR1 && range <= root && root < range + len;
}
static void interrupt(void) { raise(SIGUSR1); }

static void a_collector_sees_the_interrupted_stack(void) {
    char local;
    root = &local, handled = 0;
    signal(SIGUSR1, scan);
    descend(10 * MIB, interrupt);
    CHECK(handled == 1);
}

static void exit_thread(int number) { pthread_exit((void *)(long)number); }
static void *be_interrupted(void *unused) { return descend(MIB, interrupt), unused; }

static void exit_from_a_handler(void) {
    signal(SIGUSR1, exit_thread);
    CHECK(join(spawn(be_interrupted, NULL)) == (void *)SIGUSR1);
}

static void *report_mask(void *unused) {
    return (char *)unused + 2 * is_blocked(SIGHUP) + is_blocked(SIGTERM);
}

static void a_new_thread_gets_the_right_mask(void) {
    sigset_t hangup, terminate;
    sigemptyset(&hangup), sigaddset(&hangup, SIGHUP);
    sigemptyset(&terminate), sigaddset(&terminate, SIGTERM);
    pthread_sigmask(SIG_SETMASK, &hangup, NULL);
    CHECK(join(spawn(report_mask, NULL)) == (void *)2 && report_mask(NULL) == (void *)2);

    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setsigmask_np(&attributes, &terminate);
    CHECK(pthread_create(&thread, &attributes, report_mask, NULL) == 0 && join(thread) == (void *)1);
}

MAIN(TEST(storm), TEST(every_instruction_of_a_crossing), TEST(nested_on_an_alternate_stack),
     TEST(a_handler_starts_on_its_alternate_stack), TEST(one_too_small_to_grow_from_is_left),
     TEST(system_v_handlers), TEST(actions_read_back_as_set),
     TEST(a_collector_sees_the_interrupted_stack),
     TEST(exit_from_a_handler), TEST(a_new_thread_gets_the_right_mask))
