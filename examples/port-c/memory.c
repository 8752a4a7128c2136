/* The heap: a free list for each size, over the memory above the user's program. */
#include "kernel.h"

#define HEAP_START (KERNEL_BASE + (4 << 20))
#define HEAP_END (KERNEL_BASE + (500 << 20))
#define GRAIN 64
#define SMALL_SIZES 64

struct block {
    struct block *next;
};

size_t bytes_in_use;
static uintptr_t untouched = HEAP_START;
static struct block *free_lists[SMALL_SIZES + 64];

/* Rounds *bytes up to the size of its list: whole grains while small, and then powers of two. */
static struct block **list_for(size_t *bytes) {
    size_t grains = (*bytes + GRAIN - 1) / GRAIN;
    if (grains < SMALL_SIZES) {
        *bytes = grains * GRAIN;
        return &free_lists[grains];
    }
    int bits = 64 - __builtin_clzl(*bytes - 1);
    *bytes = (size_t)1 << bits;
    return &free_lists[SMALL_SIZES + bits];
}

void *allocate(size_t bytes) {
    struct block **list = list_for(&bytes);
    struct block *block = *list;
    if (block) {
        *list = block->next;
    } else if (bytes <= HEAP_END - untouched) {
        block = (struct block *)untouched;
        untouched += bytes;
    } else {
        return NULL;
    }
    bytes_in_use += bytes;
    return block;
}

void release(void *memory, size_t bytes) {
    struct block **list = list_for(&bytes);
    struct block *block = memory;
    block->next = *list;
    *list = block;
    bytes_in_use -= bytes;
}
