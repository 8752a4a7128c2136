/* A small kernel of the usual kind: one CPU, preempted threads, and a program in ring 3. */
#ifndef KERNEL_H
#define KERNEL_H

#include <stacklet_port.h>
#include <stddef.h>
#include <stdint.h>

#define KERNEL_BASE 0xffffffff80000000
#define MSR_FS_BASE 0xc0000100

/* At the %gs base. traps.S knows the first two fields. */
struct cpu {
    uintptr_t kernel_sp;
    uintptr_t user_sp;
    struct stacklet_tcb tcb;
};

struct thread {
    enum { UNUSED, READY, ENDED } state;
    void *memory;
    uintptr_t top;
    uintptr_t sp;
    uintptr_t user_fs;
    unsigned preemptions;
    struct stacklet_thread stack;
};

/* machine.c */
extern volatile uint64_t ticks, user_ticks;
void machine_start(void);
void set_kernel_stack(uintptr_t top);
void write_msr(uint32_t msr, uint64_t value);
void print(const char *format, ...);
_Noreturn void power_off(int has_failed);

/* memory.c. Nothing locks, as only one CPU calls these, with interrupts off. */
extern size_t bytes_in_use;
void *allocate(size_t bytes);
void release(void *memory, size_t bytes);

/* threads.c */
extern struct thread *current;
void spawn(void (*function)(void), size_t budget);
void run_threads(void);
void yield(void);
_Noreturn void thread_exit(void);

/* split.c */
void stacks_start(void);
void stack_create(struct thread *thread, size_t budget);
void stack_destroy(struct thread *thread);

#endif
