/* Arguments on the stack, and frames that the compilers under-count. */
#include "many.h"
#include "sweep.h"

static long seven(long a, long b, long c, long d, long e, long f, char g) {
    MUST_SPLIT();
    return a + b + c + d + e + f + 100 * g;
}

CASE(one_stack_argument) { CHECK(HIDE(&seven)(1, 2, 3, 4, 5, 6, 7) == 721); }

#define PARAMETER(n) , long p##n
#define WEIGHED(n) +n *p##n

static long two_hundred(long zero TWO_HUNDRED(PARAMETER)) {
    MUST_SPLIT();
    return zero TWO_HUNDRED(WEIGHED);
}

static void pass_two_hundred(void) {
    MUST_SPLIT();
    CHECK(HIDE(&two_hundred)(0 TWO_HUNDRED(ARGUMENT)) == SUM_OF_SQUARES);
}

CASE(two_hundred_arguments) { HIDE(&pass_two_hundred)(); }

struct large {
    char bytes[3001];
};

static void take_large(int seed, struct large large) {
    MUST_SPLIT();
    CHECK(is_filled(&large, sizeof large, seed));
    fill(&large, sizeof large, 0);
}

/* The first call leaves a spare that has room for the frame, but not for the arguments. */
CASE(large_struct_after_small_spare) {
    static struct large large;
    fill(&large, sizeof large, 3);
    descend(0, NULL);
    HIDE(&take_large)(3, large);
    CHECK(is_filled(&large, sizeof large, 3));
}

#define OVER_ALIGNED(alignment)                                                                    \
    struct aligned_##alignment {                                                                   \
        _Alignas(alignment) char bytes[alignment];                                                 \
    };                                                                                             \
    static void take_##alignment(long double before, struct aligned_##alignment value) {           \
        MUST_SPLIT();                                                                              \
        CHECK(before == 1 && is_filled(&value, sizeof value, alignment));                          \
        CHECK(HIDE((uintptr_t) & value) % alignment == 0);                                         \
    }                                                                                              \
    CASE(argument_aligned_to_##alignment) {                                                        \
        struct aligned_##alignment value;                                                          \
        fill(&value, sizeof value, alignment);                                                     \
        HIDE(&take_##alignment)(1, value);                                                         \
    }
OVER_ALIGNED(32)
OVER_ALIGNED(64)

static void page_aligned_local(void) {
    MUST_SPLIT();
    _Alignas(4096) char local[100];
    CHECK(HIDE((uintptr_t)local) % 4096 == 0);
    fill(local, sizeof local, 4);
    descend(1, NULL);
    CHECK(is_filled(local, sizeof local, 4));
}

CASE(realigned_frame) { HIDE(&page_aligned_local)(); }

/* Frames on both sides of 256 bytes, where the check changes its form. */
#define FRAME(bytes)                                                                               \
    static void frame_##bytes(void) {                                                              \
        SPLITS_AS_IT_IS();                                                                         \
        char local[bytes];                                                                         \
        fill(local, bytes, bytes);                                                                 \
        CHECK(is_filled(local, bytes, bytes));                                                     \
    }
FRAME(216) FRAME(232) FRAME(248) FRAME(264) FRAME(3000000)

CASE(frames_about_256_bytes) {
    HIDE(&frame_216)();
    HIDE(&frame_232)();
    HIDE(&frame_248)();
    HIDE(&frame_264)();
}

LONG_CASE(frame_larger_than_any_segment) { HIDE(&frame_3000000)(); }
