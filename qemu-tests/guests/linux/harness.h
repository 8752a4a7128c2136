/* What the native test programs share. Each runs the case that its argument names. */
#include <pthread.h>
#include <stacklet_linux.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define OPAQUE __attribute__((noipa))
#define KEEP(value) __asm__ volatile("" : : "r"(value) : "memory")

/* `fail` is checked code: a call of glibc here would give every test function the large stack. */
#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))

static OPAQUE __attribute__((noreturn)) void fail(const char *file, int line, const char *what) {
    fprintf(stderr, "%s:%d: failed: %s\n", file, line, what);
    _Exit(1);
}

static inline size_t allocated(void) { return stacklet_count(STACKLET_SEGMENTS_ALLOCATED); }
static inline size_t live(void) { return stacklet_count(STACKLET_SEGMENTS_LIVE); }
static inline size_t blocks(void) { return stacklet_count(STACKLET_ALLOCA_HEAP_BLOCKS); }
static inline size_t blocks_live(void) { return stacklet_count(STACKLET_ALLOCA_BLOCKS_LIVE); }

static inline __attribute__((always_inline)) uintptr_t limit(void) {
    uintptr_t value;
    __asm__ volatile("mov %%fs:0x70, %0" : "=r"(value));
    return value;
}

/* The bytes that the caller can use before a split. Negative in the reserve. */
static inline __attribute__((always_inline)) intptr_t room(void) {
    uintptr_t sp;
    __asm__ volatile("mov %%rsp, %0" : "=r"(sp));
    return (intptr_t)(sp - limit());
}

enum { KIB = 1 << 10, MIB = 1 << 20, FRAME = 200 };

/* Calls `bottom` about `bytes` deep, and checks every frame on the way back. */
static OPAQUE void descend(long bytes, void (*bottom)(void)) {
    long frame[FRAME / sizeof(long)];
    frame[0] = frame[FRAME / sizeof(long) - 1] = bytes;
    KEEP(frame);
    if (bytes > 0)
        descend(bytes - FRAME, bottom);
    else if (bottom)
        bottom();
    CHECK(frame[0] == bytes && frame[FRAME / sizeof(long) - 1] == bytes);
}

/* Calls `bottom` with the stack pointer under the limit, so that its own check fails. */
static OPAQUE __attribute__((unused)) void at_boundary(void (*bottom)(void)) {
    if (room() > 0)
        at_boundary(bottom);
    else
        bottom();
    KEEP(bottom);
}

static OPAQUE pthread_t spawn(void *(*routine)(void *), void *argument) {
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    CHECK(pthread_attr_setstacksize(&attributes, 32 * KIB) == 0);
    CHECK(pthread_create(&thread, &attributes, routine, argument) == 0);
    pthread_attr_destroy(&attributes);
    return thread;
}

static OPAQUE void *join(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

struct test {
    const char *name;
    void (*run)(void);
};

static void *run_case(void *test) {
    ((const struct test *)test)->run();
    return NULL;
}

/* Runs a case on the main thread, and then on one whose stack is smaller than a reserve. That
 * thread must grow, and must leave nothing behind. */
static int run_named(const struct test *tests, size_t count, int argc, char **argv) {
    for (size_t i = 0; i < count; i++) {
        if (argc == 1)
            puts(tests[i].name);
        if (argc == 1 || strcmp(argv[1], tests[i].name) != 0)
            continue;
        tests[i].run();
        size_t allocated_before = allocated(), live_before = live();
        join(spawn(run_case, (void *)&tests[i]));
        CHECK(allocated() > allocated_before);
        CHECK(live() == live_before && blocks_live() == 0);
        return 0;
    }
    return argc != 1;
}

#define TEST(name) {#name, name}
#define MAIN(...)                                                         \
    int main(int argc, char **argv) {                                     \
        static const struct test tests[] = {__VA_ARGS__};                 \
        return run_named(tests, sizeof tests / sizeof *tests, argc, argv); \
    }
