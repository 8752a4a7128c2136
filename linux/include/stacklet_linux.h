/* What a program built with `stacklet cc` can ask of its runtime. */
#ifndef STACKLET_LINUX_H
#define STACKLET_LINUX_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Counts over all threads. The stack that a thread is created with is not counted. */
enum stacklet_counter {
    STACKLET_SEGMENTS_ALLOCATED,
    STACKLET_SEGMENTS_LIVE, /* spares included */
    STACKLET_ALLOCA_HEAP_BLOCKS,
    STACKLET_ALLOCA_BLOCKS_LIVE
};

/* Reads a counter. One that this runtime does not know reads as SIZE_MAX. */
size_t stacklet_count(enum stacklet_counter counter);

#ifdef __cplusplus
}
#endif

#endif
