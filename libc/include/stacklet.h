/* What a C program can ask of its split stacks. All sizes are in bytes. The functions that return
 * int give 0 or an error number, as pthread functions do. */
#ifndef STACKLET_H
#define STACKLET_H

#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* What the caller can use before a split. It is inline, since a call might itself split. */
static __inline__ __attribute__((__always_inline__)) size_t stacklet_remaining(void) {
    size_t sp, limit;
    __asm__ __volatile__("mov %%rsp, %0; mov %%fs:0x70, %1" : "=r"(sp), "=r"(limit));
    return sp > limit ? sp - limit : 0;
}

/* Returns function(argument), run with at least so much contiguous stack, its own frame included.
 * Nothing within that room splits, which takes a hot loop off a boundary. */
void *stacklet_ensure(size_t bytes, void *(*function)(void *), void *argument);

/* Gives ENOMEM once the caller's stack is deeper than soft_budget, and 0 until then. A recursive
 * function that calls it can refuse its input, and clean up, long before the thread overflows. */
int stacklet_check_depth(size_t soft_budget);

struct stacklet_usage {
    size_t depth;    /* Live frames and alloca blocks. */
    size_t segments; /* How many segments have live frames. */
    size_t held;     /* Segments and alloca blocks that the thread holds, spares included. */
    size_t peak;     /* The most that its segments and alloca blocks in use ever came to. */
    uint64_t splits; /* How often it has crossed to another segment. */
};

/* Measures the calling thread's stack. It visits every segment. */
struct stacklet_usage stacklet_get_usage(void);

/* Counts over all threads. Their first segments are not counted. */
struct stacklet_statistics {
    size_t segments_allocated;
    size_t segments_live;
    size_t alloca_heap_blocks;
    size_t alloca_blocks_live;
};

struct stacklet_statistics stacklet_get_statistics(void);

/* How a stack starts and grows. Begin with stacklet_get_defaults(), since fields may be added. */
struct stacklet_settings {
    size_t first_segment; /* Room for frames in the first segment. */
    size_t min_segment;   /* The smallest segment to allocate: at least 512. */
    size_t max_segment;   /* Where growth levels off. A larger frame still gets its segment. */
    size_t extra_reserve; /* Added to the reserve of each segment. */
    size_t budget;        /* The most that segments in use and alloca blocks may come to. */
    bool check_only;      /* Never grow: running out of the first segment is an overflow. */
};

/* The settings that pthread_create gives to new threads. Invalid ones give EINVAL. */
struct stacklet_settings stacklet_get_defaults(void);
int stacklet_set_defaults(const struct stacklet_settings *settings);

/* If the settings are invalid, writes why as snprintf would, and returns EINVAL. */
int stacklet_check_settings(const struct stacklet_settings *settings, char *reason, size_t size);

/* pthread_create with settings of the thread's own. Fails with EINVAL or EAGAIN. */
int stacklet_thread_create(pthread_t *thread, const struct stacklet_settings *settings,
                           void *(*routine)(void *), void *argument);

/* Sets the stack given to unchecked code with no known bound: 4 KiB to 1 GiB, by default 64 KiB.
 * No such code in the program may need more. */
int stacklet_set_large_stack(size_t bytes);

/* Sets how much of the stack arguments a split copies where their size is unknown: a multiple of 8
 * up to 4096, by default 256. No such call in the program may pass more. */
int stacklet_set_argument_bytes(size_t bytes);

enum stacklet_cause {
    STACKLET_OVER_BUDGET = 1,
    STACKLET_NO_MEMORY = 2,
    STACKLET_CHECK_ONLY = 3,
    STACKLET_UNCHECKED = 4 /* Code without checks ran into the guard under its stack. */
};

struct stacklet_overflow {
    pthread_t thread;
    enum stacklet_cause cause;
    size_t requested; /* The frame or alloca that did not fit. */
    size_t depth;     /* The frames and alloca blocks that were in use. */
    void *pc;         /* An address in the function that asked. */
};

/* Sets the function that hears of each overflow before the thread ends. NULL brings back the
 * default, which prints the thread, the depth and a backtrace.
 *
 * The handler runs on a stack of its own with interrupts off. It may allocate, print to stdout and
 * stderr, signal a condition variable and exit, but must not block or jump out. */
void stacklet_set_overflow_handler(void (*handler)(const struct stacklet_overflow *));

#endif
