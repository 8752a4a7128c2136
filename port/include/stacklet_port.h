/* Split stacks for a kernel in C. Compile with $(stacklet-ld --cflags), link with stacklet-ld, and
 * define the three functions at the end. docs/porting.md is the manual. */
#ifndef STACKLET_PORT_H
#define STACKLET_PORT_H

#ifdef __cplusplus
extern "C" {
#define STACKLET_BOOL bool
#else
#define STACKLET_BOOL _Bool
#endif

/* No other header is needed, since many kernels are built with -nostdinc. */
typedef __SIZE_TYPE__ stacklet_size;

/* The memory that one CPU needs: its fixed stacks. */
struct stacklet_cpu {
    unsigned char opaque[56 << 10];
} __attribute__((aligned(16)));

/* What split stacks add to the kernel's record of a thread. It must not move while that runs. */
struct stacklet_thread {
    unsigned long opaque[32];
};

/* Room for a TCB in the kernel's own data for a CPU. It must start as zero bytes. */
struct stacklet_tcb {
    unsigned long opaque[16];
} __attribute__((aligned(16)));

/* Says, once and outside any function, that each CPU's TCB lies at this offset from the %gs base.
 * Without it, the TCB is at the %fs base. */
#define STACKLET_TCB_AT_GS(offset)                                                                 \
    __attribute__((used)) static void stacklet_tcb_at_gs(void) {                                   \
        __asm__(".globl __stacklet_gs_offset; .set __stacklet_gs_offset, %c0" : : "i"(offset));    \
    }                                                                                              \
    struct stacklet_tcb

/* Gives this CPU a TCB that lets every check pass, by setting the %fs or %gs base. Each CPU calls it
 * before any checked function, at the kernel's final address. It keeps all registers, and the link
 * takes the check from a C function that calls it. */
void stacklet_boot(void);

/* Lets stacks grow on this CPU. If the kernel has put a TCB of its own in place since
 * stacklet_boot, that one is used. Otherwise the base moves to one in *cpu. */
void stacklet_cpu_start(struct stacklet_cpu *cpu);

/* The least memory that stacklet_thread_start takes. It depends on the image. */
stacklet_size stacklet_first_segment_bytes(void);

/* Makes memory the thread's first segment, and returns its initial stack pointer, a multiple of 16.
 * The stack overflows when its segments would come to more than budget. Returns null if memory is
 * null, or if bytes or budget is too small. */
void *stacklet_thread_start(struct stacklet_thread *thread, void *memory, stacklet_size bytes,
                            stacklet_size budget);

/* Gives back all that the stack of a thread has allocated, wherever it stopped. The thread is not
 * running. Its first segment is then the kernel's again. */
void stacklet_thread_end(struct stacklet_thread *thread);

/* Makes next the thread whose stack grows; null stands for the code that started this CPU. Call it
 * with interrupts off, right before the switch of rsp. It keeps all registers but r10 and r11. */
void stacklet_switch_to(struct stacklet_thread *next);

/* Returns function(argument), run on this CPU's system stack with interrupts off. Take the
 * allocator's lock only in there. The function has about 12 KiB, and must not block. */
void *stacklet_on_system_stack(void *argument, void *(*function)(void *));

/* Returns function(argument), run on a stack of its own, as a handler must run all checked code. The
 * link adds guards by itself, and asks for this one only where it cannot. */
void *stacklet_guard(void *argument, void *(*function)(void *));

/* How many segments have been allocated so far, and how many are not yet given back. */
stacklet_size stacklet_segments_allocated(void);
stacklet_size stacklet_segments_live(void);

enum stacklet_cause {
    STACKLET_BUDGET,    /* the stack would have passed its budget */
    STACKLET_NO_MEMORY, /* stacklet_allocate returned null */
    STACKLET_FIXED,     /* it is one of the CPU's fixed stacks */
    STACKLET_OVERRUN,   /* code wrote below a segment */
};

struct stacklet_overflow {
    unsigned cause;              /* an enum stacklet_cause */
    STACKLET_BOOL is_fatal;      /* there is no stack to go on with, and the kernel must stop */
    STACKLET_BOOL is_in_handler; /* a handler or a system call is cut short */
    stacklet_size requested;     /* the bytes that did not fit */
    stacklet_size depth;         /* the bytes that were in use */
    void *pc;                    /* in the function that asked, or null if a guard did */
};

/* The kernel defines the rest. */

/* Returns memory aligned to 16, or null. After null a smaller size may be asked for, so an allocator
 * of single pages will do. Both run on the system stack with interrupts off, in the midst of any call. */
void *stacklet_allocate(stacklet_size bytes);
void stacklet_release(void *memory, stacklet_size bytes);

/* A stack could not grow. Unless is_fatal, this runs as the thread itself, on the emptied stack and
 * with interrupts off, and can end it as any thread ends itself. It must not return. */
void stacklet_overflowed(const struct stacklet_overflow *overflow);

#undef STACKLET_BOOL
#ifdef __cplusplus
}
#endif

#endif
