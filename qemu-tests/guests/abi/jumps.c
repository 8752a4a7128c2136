/* Leaving several segments at once. */
#include "sweep.h"

#include <alloca.h>
#include <setjmp.h>

/* Deep enough for several segments. */
#define FRAMES 20

static void (*way_out)(void);
static size_t segments_at_bottom;

static void leave_with_block(void) {
    fill(alloca(HIDE(100000)), 100000, 0);
    segments_at_bottom = stacklet_get_usage().segments;
    way_out();
}

/* Calls `jump` on a newer segment, below a frame that has a heap block. */
static void descend_and(void (*jump)(void)) {
    way_out = jump;
    descend(FRAMES, leave_with_block);
    CHECK(!"a jump does not return");
}

struct place {
    uintptr_t limit;
    size_t segments;
};

#define HERE() ((struct place){limit(), stacklet_get_usage().segments})

/* The jump has come back to `before`, has left nothing behind, and the stack grows again. */
#define CHECK_BACK_AT(before)                                                                      \
    do {                                                                                           \
        CHECK(limit() == (before).limit);                                                          \
        CHECK(stacklet_get_usage().segments <= (before).segments + 1);                             \
        CHECK(segments_at_bottom > (before).segments);                                             \
        CHECK(stacklet_get_usage().held < 100000 && live_blocks() == 0);                           \
        descend(FRAMES, NULL);                                                                     \
    } while (0)

static jmp_buf buffer;

static void by_longjmp(void) { longjmp(buffer, 7); }

CASE_UP_TO(longjmp_over_segments, 1024) {
    volatile struct place before = HERE();
    if (setjmp(buffer) != 7)
        descend_and(by_longjmp);
    CHECK_BACK_AT(before);
}

DEEP_CASE(longjmp_keeps_the_blocks_of_its_target) {
    char *volatile block = alloca(HIDE(100000));
    fill(block, 100000, 5);
    if (!setjmp(buffer))
        descend_and(by_longjmp);
    CHECK(live_blocks() == 1 && is_filled(block, 100000, 5));
}

static void *builtin_buffer[5];

OUT_OF_LINE static void by_builtin(void) { __builtin_longjmp(builtin_buffer, 1); }

CASE_UP_TO(builtin_longjmp_over_segments, 1024) {
    volatile struct place before = HERE();
    if (!__builtin_setjmp(builtin_buffer))
        descend_and(by_builtin);
    CHECK_BACK_AT(before);
}

OUT_OF_LINE static void by_builtin_on_a_copy(void) {
    void *copy[5];
    memcpy(copy, builtin_buffer, sizeof copy);
    __builtin_longjmp(copy, 1);
}

DEEP_CASE(builtin_longjmp_on_a_local_buffer) {
    volatile struct place before = HERE();
    if (!__builtin_setjmp(builtin_buffer))
        descend_and(by_builtin_on_a_copy);
    CHECK_BACK_AT(before);
}

#ifndef __clang__
CASE_UP_TO(non_local_goto, 512) {
    __label__ out;
    volatile struct place before = HERE();
    void by_goto(void) { goto out; }
    descend_and(by_goto);
out:
    CHECK_BACK_AT(before);
}
#endif

static void by_exit(void) { pthread_exit((void *)7); }

static void *exit_deep_down(void *unused) {
    descend_and(by_exit);
    return unused;
}

static void *count_segments_around_exit(void *unused) {
    pthread_t thread;
    void *result;
    CHECK(pthread_create(&thread, NULL, exit_deep_down, NULL) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == (void *)7);
    size_t before = stacklet_get_statistics().segments_live;
    CHECK(pthread_create(&thread, NULL, exit_deep_down, NULL) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == (void *)7);
    CHECK(segments_at_bottom > 2 && live_blocks() == 0);
    CHECK(stacklet_get_statistics().segments_live == before);
    return unused;
}

DEEP_CASE(pthread_exit_over_segments) { stacklet_ensure(4096, count_segments_around_exit, NULL); }
