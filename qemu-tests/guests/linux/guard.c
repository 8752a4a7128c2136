/* Unchecked recursion without end, on a segment. It must fault just under the reserve. */
#include "harness.h"
#include <signal.h>
#include <sys/resource.h>
#include <unistd.h>

static uintptr_t end_of_reserve;

static void on_fault(int number, siginfo_t *info, void *context) {
    static const char text[] = "stopped within the guard\n";
    CHECK(end_of_reserve - (uintptr_t)info->si_addr < 8 * KIB);
    _exit(write(1, text, sizeof text - 1) < 0);
}

static OPAQUE __attribute__((no_split_stack)) void run_away(void) {
    char frame[1000];
    KEEP(frame);
    if (end_of_reserve)
        run_away();
    KEEP(frame);
}

static void on_a_segment(void) {
    struct rlimit stack;
    getrlimit(RLIMIT_STACK, &stack);
    rlim_t reserve = stack.rlim_cur < 8 * MIB ? 8 * MIB : stack.rlim_cur;
    end_of_reserve = limit() - (reserve < 512 * MIB ? reserve : 512 * MIB);
    run_away();
}

int main(void) {
    static char alternate[64 * KIB];
    sigaltstack(&(stack_t){.ss_sp = alternate, .ss_size = sizeof alternate}, NULL);
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO | SA_ONSTACK}, NULL);
    descend(20 * MIB, on_a_segment);
    return 1;
}
