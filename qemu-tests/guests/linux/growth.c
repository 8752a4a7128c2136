/* Growth, threads, glibc, alloca, longjmp and coroutines. */
#define _GNU_SOURCE
#include "harness.h"
#include <alloca.h>
#include <linux/seccomp.h>
#include <setjmp.h>
#include <stdarg.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <threads.h>
#include <ucontext.h>
#include <unistd.h>

static OPAQUE long resident_bytes(void) {
    long pages;
    FILE *file = fopen("/proc/self/statm", "r");
    CHECK(fscanf(file, "%*d %ld", &pages) == 1);
    fclose(file);
    return pages * 4096;
}

static long deepest;
static void note_resident(void) { deepest = resident_bytes(); }

static void memory_comes_back(void) {
    descend(100 * MIB, note_resident);
    CHECK(deepest - resident_bytes() > 70 * MIB);
}

static void *go_deep(void *result) {
    descend(10 * MIB, NULL);
    return result;
}
static int go_deep_c11(void *unused) { return go_deep(unused), -7; }

static void many_threads(void) {
    pthread_t threads[16];
    for (long i = 0; i < 16; i++)
        threads[i] = spawn(go_deep, (void *)i);
    for (long i = 0; i < 16; i++)
        CHECK(join(threads[i]) == (void *)i);
    thrd_t c11;
    int result;
    CHECK(thrd_create(&c11, go_deep_c11, NULL) == thrd_success);
    CHECK(thrd_join(c11, &result) == thrd_success && result == -7);
}

static int cleanups;
static void clean_up(void *unused) { go_deep(unused), cleanups++; }
static void exit_now(void) { pthread_exit(&cleanups); }
static void await_cancel(void) {
    pthread_cancel(pthread_self());
    pause();
}
static void (*ending)(void);
static void inner_handler(void) {
    pthread_cleanup_push(clean_up, NULL);
    descend(3 * MIB, ending);
    pthread_cleanup_pop(0);
}
static void *outer_handler(void *key) {
    pthread_setspecific(*(pthread_key_t *)key, key);
    pthread_cleanup_push(clean_up, NULL);
    descend(3 * MIB, inner_handler);
    pthread_cleanup_pop(0);
    return NULL;
}

static void exit_and_cancel(void) {
    pthread_key_t key;
    pthread_key_create(&key, clean_up);
    cleanups = 0, ending = exit_now;
    CHECK(join(spawn(outer_handler, &key)) == &cleanups && cleanups == 3);
    cleanups = 0, ending = await_cancel;
    CHECK(join(spawn(outer_handler, &key)) == PTHREAD_CANCELED && cleanups == 3);
}

/* unchecked.c: fills `bytes` of stack, calls back, and says whether they are intact. */
int use_stack(size_t bytes, void (*callback)(void));
static int (*volatile use_stack_pointer)(size_t, void (*)(void)) = use_stack;
static int (*volatile snprintf_pointer)(char *, size_t, const char *, ...) = snprintf;
static void grow_again(void) { descend(MIB, NULL); }
static void by_name(void) { CHECK(use_stack(1000 * KIB, grow_again)); }
static void by_name_with_large_frame(void) {
    char frame[4 * KIB];
    KEEP(frame);
    CHECK(use_stack(1000 * KIB, grow_again));
}
static OPAQUE void by_pointer(void) {
    if (room() > 0) {
        by_pointer();
    } else {
        static char text[5000];
        CHECK(use_stack_pointer(8000 * KIB, grow_again));
        CHECK(snprintf_pointer(text, sizeof text, "%Lf", 1e4900L) > 4900);
    }
    KEEP(0);
}
static void half_a_large_stack_left(void) {
    descend(room() - 500 * KIB, by_name);
    descend(room() - 500 * KIB, by_name_with_large_frame);
}
static void call_unchecked(void) {
    at_boundary(by_name);
    at_boundary(by_name_with_large_frame);
    at_boundary(half_a_large_stack_left);
    by_pointer();
}

/* The overrun of a heap segment is noticed, so run on one. */
static void unchecked_code(void) { at_boundary(call_unchecked); }

static OPAQUE double sum(int count, ...) {
    va_list list;
    double total = 0;
    va_start(list, count);
    while (count--)
        total += va_arg(list, double);
    va_end(list);
    return total;
}
static OPAQUE long double mix(long a, long b, long c, long d, long e, long f, long g, double h) {
    char frame[300];
    KEEP(frame);
    return (long double)(a + 2 * b + 3 * c + 4 * d + 5 * e + 6 * f + 7 * g) + h;
}
static OPAQUE void pass_arguments(void) {
    if (room() < 1024) {
        CHECK(sum(10, 1., 2., 3., 4., 5., 6., 7., 8., 9., 10.) == 55);
        CHECK(mix(1, 2, 3, 4, 5, 6, 7, .5) == 140.5L);
    }
    if (room() > 0)
        pass_arguments();
    KEEP(0);
}
static void arguments(void) { pass_arguments(); }

static OPAQUE void splits(void) { descend(0, NULL); }
static OPAQUE void forbid_system_calls(void) { CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0); }
static OPAQUE void cross_in_a_loop(void) {
    if (room() > 0)
        return cross_in_a_loop(), ({ KEEP(0); });
    forbid_system_calls();
    size_t before = allocated();
    for (int i = 0; i < 1000; i++)
        splits();
    __asm__ volatile("syscall" : : "a"(SYS_exit), "D"(allocated() != before));
}

/* The kernel kills the child at any system call but its exit. */
static void crossing_makes_no_system_call(void) {
    int status;
    if (fork() == 0)
        cross_in_a_loop();
    CHECK(wait(&status) > 0 && status == 0);
}

static OPAQUE void two_blocks(size_t bytes) {
    char *a = alloca(bytes), *b = alloca(bytes);
    a[0] = a[bytes - 1] = 1, b[0] = b[bytes - 1] = 2;
    KEEP(a);
    KEEP(b);
    CHECK(a[0] + a[bytes - 1] + b[0] + b[bytes - 1] == 6 && blocks_live() == 2);
}
static void alloca_is_freed(void) {
    for (int i = 0; i < 100; i++)
        two_blocks(9 * MIB);
    CHECK(blocks() >= 200 && blocks_live() == 0);
}

static jmp_buf target;
static void jump(void) {
    KEEP(alloca(9 * MIB + room() % 2));
    longjmp(target, 5);
}
static void catch_jump(void) {
    volatile uintptr_t limit_before = limit();
    volatile size_t live_before = live(), allocated_before = allocated();
    int value = setjmp(target);
    if (value == 0)
        descend(20 * MIB, jump);
    CHECK(value == 5 && limit() == limit_before && allocated() > allocated_before);
    CHECK(live() <= live_before && blocks_live() == 0);
}
static void long_jump(void) {
    catch_jump();
    descend(10 * MIB, catch_jump);
}

void __splitstack_getcontext(void *context[10]);
void __splitstack_setcontext(void *context[10]);
void *__splitstack_makecontext(size_t, void *context[10], size_t *);
void *__splitstack_resetcontext(void *context[10], size_t *);
void __splitstack_releasecontext(void *context[10]);
void __splitstack_block_signals(int *, int *);
void __splitstack_block_signals_context(void *context[10], int *, int *);
void *__splitstack_find(void *, void *, size_t *, void **, void **, void **);
void *__splitstack_find_context(void *context[10], size_t *, void **, void **, void **);

static struct side {
    ucontext_t registers;
    void *segments[10];
} home, away;

static OPAQUE void transfer(struct side *from, struct side *to) {
    __splitstack_getcontext(from->segments);
    __splitstack_setcontext(to->segments);
    swapcontext(&from->registers, &to->registers);
}
static char *root;
static void go_home(void) { transfer(&away, &home); }
static void coroutine(void) {
    char local;
    root = &local;
    for (;;)
        descend(3 * MIB, go_home);
}

static void coroutines(void) {
    size_t size, len;
    volatile size_t ranges = 0, found = 0;
    void *segment, *sp, *initial;
    char *stack = __splitstack_makecontext(KIB, away.segments, &size);
    size_t live_before = live();
    for (volatile int round = 0; round < 2; round++) {
        getcontext(&away.registers);
        away.registers.uc_stack = (stack_t){.ss_sp = stack, .ss_size = size};
        makecontext(&away.registers, coroutine, 0);
        for (int turn = 0; turn < 3; turn++)
            transfer(&home, &away);
        char *range = __splitstack_find_context(away.segments, &len, &segment, &sp, &initial);
        for (; range; range = __splitstack_find(segment, sp, &len, &segment, &sp, &initial))
            ranges++, found += range <= root && root < range + len;
        CHECK(__splitstack_resetcontext(away.segments, &size) == stack);
    }
    CHECK(ranges >= 6 && found == 2);

    int off = 0, was = -1;
    __splitstack_block_signals_context(away.segments, &off, &was);
    CHECK(was == 1);
    __splitstack_block_signals(NULL, &was);
    CHECK(was == 1);
    __splitstack_releasecontext(away.segments);
    CHECK(live() == live_before - 1);
}

MAIN(TEST(memory_comes_back), TEST(many_threads), TEST(exit_and_cancel), TEST(unchecked_code),
     TEST(arguments), TEST(crossing_makes_no_system_call), TEST(alloca_is_freed), TEST(long_jump),
     TEST(coroutines))
