/* Runs each case at every distance from a segment boundary. */
#ifndef SWEEP_H
#define SWEEP_H

#include <stacklet.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* The large stack of these tests. A sweep of the default would take too long. */
#define LARGE_STACK 8192

struct test_case {
    const char *name;
    void (*run)(void);
    /* The sweep ends with this much room, or as soon as nothing splits. */
    size_t most_room;
    struct test_case *next;
};

void add_case(struct test_case *added);

#define CASE_UP_TO(name, most_room)                                                                \
    static void name(void);                                                                        \
    static struct test_case name##_case = {#name, name, most_room, NULL};                          \
    __attribute__((constructor)) static void add_##name(void) { add_case(&name##_case); }          \
    static void name(void)

/* A case that runs until the boundary has passed through all its frames. */
#define CASE(name) CASE_UP_TO(name, 16384)
/* A case so deep that it crosses many boundaries wherever it starts. */
#define FEW_PLACES 48
#define DEEP_CASE(name) CASE_UP_TO(name, FEW_PLACES)
/* A case that takes long, and runs once. */
#define LONG_CASE(name) CASE_UP_TO(name, 0)

struct site {
    const char *function;
    bool is_listed, has_split;
    struct site *next;
};

void arrive(struct site *site, void *return_address);

/* A full sweep fails unless a split has entered this function in at least one of its runs. */
#define SPLITS_AS_IT_IS()                                                                          \
    do {                                                                                           \
        static struct site site = {__func__, false, false, NULL};                                  \
        arrive(&site, __builtin_return_address(0));                                                \
    } while (0)

/* The same, with a frame large enough that no caller's check covers it too. */
#define MUST_SPLIT()                                                                               \
    char padding[320];                                                                             \
    HIDE(&padding[0]);                                                                             \
    SPLITS_AS_IT_IS()

_Noreturn void fail(const char *file, int line, const char *what);

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))

/* The same word, of which the optimiser knows nothing. A call through HIDE(&f) is a real call with
 * f's declared convention, and never skips f's check. */
#define HIDE(word)                                                                                 \
    ({                                                                                             \
        __auto_type hidden = (word);                                                               \
        __asm__ volatile("" : "+r"(hidden));                                                       \
        hidden;                                                                                    \
    })

#ifdef __clang__
#define OUT_OF_LINE __attribute__((noinline, used))
#else
#define OUT_OF_LINE __attribute__((noipa))
#endif

/* Writes a pattern that depends on `seed`, and tests for it. */
void fill(void *memory, size_t bytes, unsigned seed);
bool is_filled(const void *memory, size_t bytes, unsigned seed);

/* Calls `bottom`, if there is one, below so many frames of 300 bytes. */
void descend(int frames, void (*bottom)(void));

/* Runs `routine` on a new thread with this budget, and says whether that overflowed. */
bool overflows(void *(*routine)(void *), void *argument, size_t budget);

size_t live_blocks(void);

extern bool is_stress;

static inline __attribute__((always_inline)) uintptr_t limit(void) {
    uintptr_t limit;
    __asm__ volatile("mov %%fs:0x70, %0" : "=r"(limit) : : "memory");
    return limit;
}

#endif
