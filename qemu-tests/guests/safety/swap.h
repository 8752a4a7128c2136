/* The ways in which coroutine libraries switch stacks. -DSTYLE chooses one. Each has
 * swap(save, to), and start(context, top, function) for a context that has not yet run. */
#define OUT_OF_LINE 0
#define INLINE_POP 1
#define INLINE_RETURN 2
#define JUMP 3
#define INLINE_JUMP 4

struct context {
    void **sp;
    void (*pc)(void);
};

#define PUSH_KEPT ".irp register, rbp, rbx, r12, r13, r14, r15; push %\\register; .endr\n"
#define POP_KEPT ".irp register, r15, r14, r13, r12, rbx, rbp; pop %\\register; .endr\n"
#define OUTLINED(text)                                                                             \
    void swap(struct context *save, struct context *to);                                           \
    __asm__(".text; .globl swap; .type swap, @function\nswap: " text "; .size swap, . - swap")
#define INLINED(text)                                                                              \
    static inline __attribute__((always_inline)) void swap(struct context *save,                   \
                                                           struct context *to) {                   \
        __asm__ volatile("lea -128(%%rsp), %%rsp; lea 1f(%%rip), %%rax\n" text                     \
                         "; lea 128(%%rsp), %%rsp"                                                 \
                         : "+D"(save), "+S"(to)                                                    \
                         :                                                                         \
                         : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "r12", "r13",     \
                           "r14", "r15", "memory", "cc");                                          \
    }                                                                                              \
    struct context

/* POPPED is how many words a switch takes from the new stack. The last says where to go on. */
#if STYLE == OUT_OF_LINE
#define POPPED 7
OUTLINED(PUSH_KEPT "mov %rsp, (%rdi); mov (%rsi), %rsp\n" POP_KEPT "ret");
#elif STYLE == INLINE_POP
#define POPPED 1
INLINED("push %%rbp; push %%rax; mov %%rsp, (%0); mov (%1), %%rsp\n"
        "pop %%rax; jmp *%%rax; 1: pop %%rbp");
#elif STYLE == INLINE_RETURN
#define POPPED 2
INLINED("push %%rax; push %%rbp; mov %%rsp, (%0); mov (%1), %%rsp; pop %%rbp; ret; 1:");
#elif STYLE == JUMP
#define POPPED 0
OUTLINED(PUSH_KEPT "lea 1f(%rip), %rax; mov %rax, 8(%rdi); mov %rsp, (%rdi)\n"
                   "mov (%rsi), %rsp; jmp *8(%rsi); 1:" POP_KEPT "ret");
#elif STYLE == INLINE_JUMP
#define POPPED 0
INLINED("push %%rbp; mov %%rax, 8(%0); mov %%rsp, (%0)\n"
        "mov (%1), %%rsp; jmp *8(%1); 1: pop %%rbp");
#endif

static void start(struct context *context, void **top, void (*function)(void)) {
    top[-2] = (void *)function;
    *context = (struct context){top - 1 - POPPED, function};
}
