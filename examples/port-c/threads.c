/* Round-robin threads. Each one switches to the scheduler, which runs on the boot stack. */
#include "kernel.h"

#define THREADS 4
/* What switch_stacks pops: r15 to r12, rbp, rbx and a return address. */
enum { SAVED_RBX = 5, SAVED_PC, SAVED_WORDS };

void switch_stacks(uintptr_t *old_sp, uintptr_t new_sp);
void thread_entry(void);

struct thread *current;
static struct thread threads[THREADS];
static uintptr_t scheduler_sp;

void spawn(void (*function)(void), size_t budget) {
    struct thread *thread = threads;
    while (thread->state != UNUSED)
        thread++;
    stack_create(thread, budget);
    uintptr_t *saved = (uintptr_t *)thread->top - SAVED_WORDS;
    saved[SAVED_RBX] = (uintptr_t)function;
    saved[SAVED_PC] = (uintptr_t)thread_entry;
    thread->sp = (uintptr_t)saved;
    thread->user_fs = thread->preemptions = 0;
    thread->state = READY;
}

/* Returns when all have ended. Interrupts are off. */
void run_threads(void) {
    for (int idle = 0, index = 0; idle < THREADS; index = (index + 1) % THREADS) {
        current = &threads[index];
        idle = current->state == READY ? 0 : idle + 1;
        if (idle)
            continue;
        set_kernel_stack(current->top);
        write_msr(MSR_FS_BASE, current->user_fs);
        stacklet_switch_to(&current->stack);
        switch_stacks(&scheduler_sp, current->sp);
        if (current->state == ENDED) {
            stack_destroy(current);
            current->state = UNUSED;
        }
    }
}

/* Interrupts are off. */
void yield(void) {
    stacklet_switch_to(NULL);
    switch_stacks(&current->sp, scheduler_sp);
}

void thread_exit(void) {
    __asm__ volatile("cli" : : : "memory");
    current->state = ENDED;
    yield();
    __builtin_trap();
}
