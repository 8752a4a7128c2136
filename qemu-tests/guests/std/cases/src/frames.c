/* Frames of C for a panic to pass through. Each function calls `next` in the end. */
#include <alloca.h>
#include <string.h>

typedef void Next(void *);

int cleanups_run;

static void clean_up(char **block) { cleanups_run += (*block)[0]; }

/* Its alloca is too large for a young segment, and its clean-up reads the block. */
void with_alloca(size_t bytes, Next *next, void *data) {
    __attribute__((cleanup(clean_up))) char *block = alloca(bytes);
    memset(block, 1, bytes);
    __asm__ volatile("" : : "r"(block) : "memory");
    next(data);
}

/* The recursion leaves it with no bound. */
__attribute__((no_split_stack, noinline)) void unchecked(size_t depth, Next *next, void *data) {
    volatile char pad[100];
    pad[0] = 0;
    if (depth)
        unchecked(depth - 1, next, data);
    else
        next(data);
    pad[0]++;
}
