/* What split stacks add. Elsewhere there are two fields, and calls of the library at boot and at a switch. */
#include "kernel.h"

STACKLET_TCB_AT_GS(offsetof(struct cpu, tcb));

void *stacklet_allocate(size_t bytes) { return allocate(bytes); }

void stacklet_release(void *memory, size_t bytes) { release(memory, bytes); }

void stacklet_overflowed(const struct stacklet_overflow *overflow) {
    print("%s stopped at %u bytes\n", overflow->is_in_handler ? "system call" : "runaway thread",
          overflow->depth);
    if (overflow->is_fatal || overflow->cause != STACKLET_BUDGET)
        power_off(1);
    thread_exit();
}

void stacks_start(void) {
    static struct stacklet_cpu memory;
    stacklet_cpu_start(&memory);
}

/* Only the scheduler calls these two. Its stack does not grow, so it may use the allocator. */
void stack_create(struct thread *thread, size_t budget) {
    size_t bytes = stacklet_first_segment_bytes();
    thread->memory = allocate(bytes);
    thread->top = (uintptr_t)stacklet_thread_start(&thread->stack, thread->memory, bytes, budget);
}

void stack_destroy(struct thread *thread) {
    stacklet_thread_end(&thread->stack);
    release(thread->memory, stacklet_first_segment_bytes());
}
