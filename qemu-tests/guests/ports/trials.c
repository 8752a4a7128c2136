/* Stands in for main.c and split.c of examples/port-c, and puts the library through what that kernel
 * does not: a TCB at %fs, an allocator of single pages, SSE, and a trap after every instruction. */
#include "../../../examples/port-c/kernel.h"

#define PAGE 4096
#define TRAP_FLAG 0x100
#define DEBUG_VECTOR 1

static size_t pages_left = 20000, steps, steps_in_allocator;
static volatile int is_allocating, wants_vectors_spoiled, fails_once;

#define REQUIRE(holds)                                                                             \
    do {                                                                                           \
        if (!(holds)) {                                                                            \
            print("failed at line %u\n", (uint64_t)__LINE__);                                      \
            power_off(1);                                                                          \
        }                                                                                          \
    } while (0)

void *stacklet_allocate(size_t bytes) {
    if (wants_vectors_spoiled)
        __asm__ volatile("pcmpeqd %%xmm0, %%xmm0; pcmpeqd %%xmm1, %%xmm1" : : : "xmm0", "xmm1");
    if (bytes > PAGE || pages_left == 0 || fails_once) {
        fails_once = 0;
        return NULL;
    }
    pages_left--;
    is_allocating = 1;
    void *page = allocate(PAGE);
    is_allocating = 0;
    return page;
}

void stacklet_release(void *memory, size_t bytes) {
    REQUIRE(bytes <= PAGE);
    pages_left++;
    release(memory, PAGE);
}

void stacklet_overflowed(const struct stacklet_overflow *overflow) {
    static const char *const causes[] = {"budget", "no memory", "fixed", "overrun"};
    print("%s%s%s\n", causes[overflow->cause], overflow->is_in_handler ? " for a guard" : "",
          overflow->is_fatal ? ", fatal" : "");
    REQUIRE((overflow->pc == NULL) == overflow->is_in_handler);
    if (overflow->is_fatal)
        power_off(0);
    thread_exit();
}

void stack_create(struct thread *thread, size_t budget) {
    thread->memory = allocate(PAGE);
    REQUIRE(!stacklet_thread_start(&thread->stack, thread->memory, 64, budget));
    REQUIRE(!stacklet_thread_start(&thread->stack, NULL, PAGE, budget));
    thread->top = (uintptr_t)stacklet_thread_start(&thread->stack, thread->memory, PAGE - 3, budget);
    REQUIRE(thread->top % 16 == 0);
}

void stack_destroy(struct thread *thread) {
    stacklet_thread_end(&thread->stack);
    release(thread->memory, PAGE);
}

/* It has stack arguments, an array that may go to the heap, and a frame to check afterwards. */
__attribute__((noinline)) uint64_t descend(uint64_t levels, long b, long c, long d, long e, long f,
                                           long g) {
    volatile uint64_t marks[1 + levels % 3 * 40];
    marks[0] = levels;
    if (levels == 0)
        return b + c + d + e + f + g - 21;
    uint64_t below = descend(levels - 1, g, b, c, d, e, f);
    return below + (marks[0] == levels);
}

static uint64_t deep(uint64_t levels) { return descend(levels, 1, 2, 3, 4, 5, 6); }

__attribute__((noinline, target("general-regs-only"))) void count_step(void) {
    volatile char frame[300];
    frame[0] = (char)is_allocating;
    steps++;
    steps_in_allocator += frame[0];
}

__attribute__((interrupt, target("general-regs-only"))) void step(void *frame) {
    (void)frame;
    count_step(); // NOLINT(clang-diagnostic-excessive-regsave)
}

static void install_step(void) {
    struct __attribute__((packed)) {
        uint16_t limit;
        uint64_t *gates;
    } idt;
    __asm__ volatile("sidt %0" : "=m"(idt));
    uintptr_t entry = (uintptr_t)step;
    idt.gates[2 * DEBUG_VECTOR] = (entry & 0xffff) | 8 << 16 | 0x8eul << 40 | entry >> 16 << 48;
}

static void stepped(void) {
    __asm__ volatile("cli");
    size_t before = stacklet_segments_allocated();
    __asm__ volatile("pushfq; orq %0, (%%rsp); popfq" : : "i"(TRAP_FLAG) : "memory", "cc");
    /* The second time there are spares. */
    uint64_t depth = deep(30) + deep(30);
    __asm__ volatile("pushfq; andq %0, (%%rsp); popfq" : : "i"(~TRAP_FLAG) : "memory", "cc");
    REQUIRE(depth == 60 && stacklet_segments_allocated() > before);
    REQUIRE(steps > 2000 && steps_in_allocator > 0);
    print("stepped\n");
}

__attribute__((noinline)) double sum(double level, double unit) {
    volatile double mark = level;
    return level == 0 ? 0 : sum(level - unit, unit) + (mark == level);
}

static void with_vectors(void) {
    /* This kernel's traps save no vector register. */
    __asm__ volatile("cli");
    size_t before = stacklet_segments_allocated();
    wants_vectors_spoiled = 1;
    REQUIRE(sum(1000, 0.5) == 2000 && stacklet_segments_allocated() > before);
    wants_vectors_spoiled = 0;
    print("vectors kept\n");
}

__attribute__((no_split_stack, noinline)) uint64_t unbounded(uint64_t levels) {
    volatile uint64_t mark = levels;
    return levels == 0 ? 0 : unbounded(levels - 1) + (mark == levels);
}

static void runaway(void) { deep(UINT64_MAX); }

static void *recurse(void *levels) { return (void *)deep((uintptr_t)levels); }

static void guarded(void) {
    size_t before = stacklet_segments_allocated();
    REQUIRE(stacklet_on_system_stack((void *)10, recurse) == (void *)10);
    REQUIRE(stacklet_guard((void *)500, recurse) == (void *)500);
    REQUIRE(stacklet_segments_allocated() > before);
    print("guarded\n");
}

/* The first guard has the CPU's loan, so the second must allocate. */
static void *starve(void *unused) {
    fails_once = 1;
    return stacklet_guard(unused, recurse);
}

static void starved_guard(void) {
    __asm__ volatile("cli");
    stacklet_guard(NULL, starve);
}

static void outgrow_system_stack(void) { stacklet_on_system_stack((void *)100000, recurse); }

uint64_t system_call(void) { return 0; }

int main(void) {
    static struct stacklet_cpu cpu;
    __asm__ volatile("mov %0, %%cr4" : : "r"(0x620ul) : "memory"); /* SSE, without XSAVE */
    machine_start();
    install_step();
    /* Before the CPU has started, a handler, an array and unchecked code all stay on the boot stack. */
    __asm__ volatile("int %0" : : "i"(DEBUG_VECTOR) : "memory");
    REQUIRE(steps == 1 && deep(10) == 10 && unbounded(steps) == 1);
    stacklet_cpu_start(&cpu);

    void (*const trials[])(void) = {stepped, with_vectors, guarded,
                                    runaway, starved_guard, outgrow_system_stack};
    for (size_t trial = 0; trial < sizeof trials / sizeof *trials; trial++) {
        spawn(trials[trial], 1ul << 30);
        run_threads();
        REQUIRE(bytes_in_use == 0 && stacklet_segments_live() == 0);
    }
    power_off(1);
}
