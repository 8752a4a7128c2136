/* Allocas and variable-length arrays, on the stack and on the heap. */
#include "many.h"
#include "sweep.h"

#include <alloca.h>
#include <stdarg.h>

/* More than a segment of these cases holds. */
#define HEAP_BYTES 100000

static size_t blocks_so_far(void) { return stacklet_get_statistics().alloca_heap_blocks; }

static void use_alloca(size_t bytes) {
    char *block = alloca(bytes);
    CHECK(HIDE((uintptr_t)block) % 16 == 0);
    fill(block, bytes, 1);
    descend(1, NULL);
    CHECK(is_filled(block, bytes, 1));
}

CASE(alloca_at_every_distance) { HIDE(&use_alloca)(700); }

static void *use_little(void *unused) {
    size_t before = blocks_so_far();
    HIDE(&use_alloca)(700);
    CHECK(blocks_so_far() == before);
    HIDE(&use_alloca)(HEAP_BYTES);
    CHECK(blocks_so_far() == before + 1 && live_blocks() == 0);
    return unused;
}

DEEP_CASE(alloca_takes_the_heap_only_if_it_must) { stacklet_ensure(8192, use_little, NULL); }

DEEP_CASE(blocks_of_one_frame_all_stay) {
    char *blocks[12];
    for (int index = 0; index < HIDE(12); index++) {
        blocks[index] = alloca(HIDE(HEAP_BYTES));
        fill(blocks[index], HEAP_BYTES, index);
        HIDE(&use_alloca)(HEAP_BYTES);
    }
    CHECK(live_blocks() == 12);
    for (int index = 0; index < 12; index++)
        CHECK(is_filled(blocks[index], HEAP_BYTES, index));
}

#define TOUCH(block) (*HIDE((volatile char *)(block)) = 1)

static void touch_alloca(size_t bytes) { TOUCH(alloca(bytes)); }

/* gcc returns from this through a second copy of the return address. */
static void touch_alloca_in_realigned_frame(size_t bytes) {
    _Alignas(64) char local[64];
    TOUCH(local);
    TOUCH(alloca(bytes));
}

#ifndef CALLS
#define CALLS 300
#endif

LONG_CASE(calls_do_not_pile_up_blocks) {
    size_t before = blocks_so_far();
    for (int call = 0; call < CALLS; call++)
        HIDE(&touch_alloca)(HEAP_BYTES);
    for (int call = 0; call < 300; call++)
        HIDE(&touch_alloca_in_realigned_frame)(HEAP_BYTES);
    CHECK(blocks_so_far() == before + CALLS + 300);
    CHECK(stacklet_get_usage().peak < 2 * HEAP_BYTES);
}

/* gcc may copy a loop's body, and then each copy keeps its last array. */
#ifdef __clang__
#define ARRAYS_HELD(live) (live_blocks() == (live))
#else
#define ARRAYS_HELD(live) (live_blocks() >= (live) && live_blocks() <= (live) + 4)
#endif

DEEP_CASE(array_in_a_loop_is_released_each_turn) {
    char outer[HIDE(HEAP_BYTES)];
    fill(outer, sizeof outer, 1);
    for (int turn = 0; turn < HIDE(8); turn++) {
        char middle[HIDE(HEAP_BYTES) + turn];
        fill(middle, sizeof middle, 2);
        for (int again = 0; again < HIDE(3); again++) {
            char inner[HIDE(HEAP_BYTES)];
            fill(inner, sizeof inner, 3);
            CHECK(ARRAYS_HELD(3));
            if (again == turn)
                break;
        }
        CHECK(ARRAYS_HELD(2) && is_filled(middle, sizeof middle, 2));
    }
    CHECK(ARRAYS_HELD(1) && is_filled(outer, sizeof outer, 1));
}

/* Some turns fit and some do not. */
CASE_UP_TO(arrays_of_changing_size, 1200) {
    int turn = 0;
again:;
    char array[HIDE(turn % 3 * 400 + 1)];
    fill(array, sizeof array, turn);
    descend(0, NULL);
    CHECK(is_filled(array, sizeof array, turn) && live_blocks() <= 3);
    if (++turn < 9)
        goto again;
}

DEEP_CASE(alloca_outlives_a_later_array) {
    char *block = alloca(HIDE(HEAP_BYTES));
    fill(block, HEAP_BYTES, 1);
    for (int turn = 0; turn < HIDE(3); turn++) {
        char array[HIDE(HEAP_BYTES)];
        fill(array, sizeof array, 2);
    }
    CHECK(is_filled(block, HEAP_BYTES, 1));
#ifdef __clang__
    CHECK(live_blocks() == 1);
#endif
}

/* gcc turns this into a loop, in which each array must outlive the next turn. */
OUT_OF_LINE static void chain_arrays(int depth, size_t bytes, const char *earlier) {
    char array[bytes];
    fill(array, bytes, depth);
    CHECK(!earlier || is_filled(earlier, bytes, depth + 1));
    if (depth > 0)
        chain_arrays(depth - 1, bytes, array);
}

DEEP_CASE(arrays_of_a_tail_recursion) { chain_arrays(5, HEAP_BYTES, NULL); }

#define ALIGNED(alignment)                                                                         \
    static void aligned_##alignment(size_t bytes) {                                                \
        char before[bytes];                                                                        \
        _Alignas(alignment) char array[bytes];                                                     \
        fill(before, bytes, 1);                                                                    \
        fill(array, bytes, 2);                                                                     \
        descend(0, NULL);                                                                          \
        CHECK(HIDE((uintptr_t)array) % alignment == 0);                                            \
        CHECK(is_filled(before, bytes, 1) && is_filled(array, bytes, 2));                          \
    }
ALIGNED(32)
ALIGNED(1024)

CASE(aligned_arrays) {
    HIDE(&aligned_32)(40);
    HIDE(&aligned_1024)(40);
}

static long add_up(int count, ...) {
    va_list list;
    va_start(list, count);
    long sum = 0;
    while (count--)
        sum += va_arg(list, long);
    va_end(list);
    return sum;
}

/* With an alloca in the frame, outgoing arguments go below it, where no check has looked. */
static void call_after_alloca(size_t bytes) {
    char *block = alloca(bytes);
    fill(block, bytes, 1);
    CHECK(HIDE(&add_up)(200 TWO_HUNDRED(ARGUMENT)) == 39900);
    CHECK(is_filled(block, bytes, 1));
}

CASE(many_arguments_after_an_alloca) { HIDE(&call_after_alloca)(300); }

struct results {
    long whole;
    double real;
};

static struct results registers_after_alloca(size_t bytes) {
    TOUCH(alloca(bytes));
    return (struct results){bytes, bytes / 2.0};
}

static long double x87_after_alloca(size_t bytes) {
    TOUCH(alloca(bytes));
    return bytes / 3.0L;
}

DEEP_CASE(results_survive_the_release) {
    struct results results = HIDE(&registers_after_alloca)(HEAP_BYTES);
    CHECK(results.whole == HEAP_BYTES && results.real == HEAP_BYTES / 2);
    CHECK(HIDE(&x87_after_alloca)(HEAP_BYTES) == HEAP_BYTES / 3.0L);
}

#ifdef __clang__
static int alloca_then_tail_call(int left) {
    TOUCH(alloca(HIDE(HEAP_BYTES)));
    CHECK(live_blocks() == 1);
    if (left == 0)
        return 7;
    __attribute__((musttail)) return HIDE(&alloca_then_tail_call)(left - 1);
}

DEEP_CASE(tail_calls_do_not_pile_up_blocks) { CHECK(HIDE(&alloca_then_tail_call)(10) == 7); }
#endif

/* None of these uses its block, so only the size can end the thread. */
static void *ask_alloca(void *bytes) { return (void *)(uintptr_t)!HIDE(alloca((size_t)bytes)); }

static void *ask_array(void *count) {
    _Alignas(64) long array[(size_t)count];
    return (void *)(uintptr_t)!HIDE(&array[0]);
}

static void *ask_square(void *side) {
    char array[(size_t)side][(size_t)side];
    return (void *)(uintptr_t)!HIDE(&array[0][0]);
}

LONG_CASE(absurd_sizes_overflow) {
    static const size_t sizes[] = {
        1UL << 31, 1UL << 32,  1UL << 47,  1UL << 62,  (1UL << 63) - 1, 1UL << 63,
        -1UL << 40, -1UL << 20, -4096UL, -32UL, -16UL, -8UL, -1UL,
    };
    CHECK(!overflows(ask_alloca, (void *)HEAP_BYTES, 1 << 20));
    CHECK(!overflows(ask_array, (void *)HEAP_BYTES, 1 << 20));
    CHECK(!overflows(ask_square, (void *)300, 1 << 20));
    for (size_t index = 0; index < sizeof sizes / sizeof *sizes; index++) {
        size_t size = sizes[index];
        CHECK(overflows(ask_alloca, (void *)size, 1 << 20));
#ifdef __clang__
        CHECK(overflows(ask_array, (void *)size, 1 << 20));
        CHECK(overflows(ask_square, (void *)size, 1 << 20));
#else
        /* gcc works out an array's size modulo 2^64, before anything can check it. */
        if (size < -128UL)
            CHECK(overflows(ask_array, (void *)(size / sizeof(long)), 1 << 20));
#endif
    }
}
