// C++ exceptions across segments.
#include "harness.h"
#include <alloca.h>
#include <csignal>
#include <stdexcept>
#include <thread>

static long destroyed;

// Every thousandth destructor grows the stack in the middle of unwinding.
struct Counted {
    ~Counted() {
        if (++destroyed % 1000 == 0)
            descend(MIB, nullptr);
    }
};

static OPAQUE void throw_now() { throw std::runtime_error("deep"); }

static OPAQUE void recurse(long depth) {
    Counted counted;
    char frame[2000];
    KEEP(frame);
    depth > 1 ? recurse(depth - 1) : throw_now();
}

static void catch_deep_throw() {
    uintptr_t limit_before = limit();
    size_t live_before = live(), allocated_before = allocated();
    for (int round = 0; round < 3; round++) {
        destroyed = 0;
        try {
            recurse(5500);
            CHECK(false);
        } catch (const std::runtime_error &error) {
            CHECK(strcmp(error.what(), "deep") == 0 && destroyed == 5500);
        }
        // The last destructors may leave spares.
        CHECK(limit() == limit_before && live() <= live_before + 3);
    }
    CHECK(allocated() >= allocated_before + 3);
}

static void across_segments() {
    catch_deep_throw();
    descend(6 * MIB, catch_deep_throw);
}

static void rethrow() {
    try {
        descend(5 * MIB, throw_now);
    } catch (...) {
        descend(5 * MIB, [] { throw; });
    }
}

static void rethrown_and_nothing_kept() {
    size_t live_before = live();
    try {
        descend(5 * MIB, rethrow);
        CHECK(false);
    } catch (const std::exception &) {
        CHECK(live() <= live_before);
    }
}

static OPAQUE void hold_blocks(int depth, size_t bytes) {
    struct Block {
        char *start;
        size_t bytes;
        __attribute__((always_inline)) ~Block() {
            char another[bytes];
            another[0] = 0;
            KEEP(another);
            CHECK(*start == 7);
            destroyed++;
        }
    } block{static_cast<char *>(alloca(bytes)), bytes};
    *block.start = 7;
    KEEP(block.start);
    depth > 1 ? hold_blocks(depth - 1, bytes) : throw_now();
}

static void through_frames_with_heap_blocks() {
    for (int depth = 1; depth < 4; depth++) {
        size_t before = blocks();
        destroyed = 0;
        try {
            hold_blocks(depth, 9 * MIB);
        } catch (const std::exception &) {
            CHECK(blocks() == before + 2 * depth && blocks_live() == 0);
        }
        CHECK(destroyed == depth);
    }
}

static OPAQUE void hold_a_block() { KEEP(alloca(9 * MIB + room() % 2)); }

#define TIMES_6(code) code code code code code code

// The runtime has unwind information for only so many return addresses of frames with blocks.
static void through_blocks_from_very_many_calls() {
    TIMES_6(TIMES_6(TIMES_6(TIMES_6(hold_a_block();))))
    through_frames_with_heap_blocks();
}

static void through_glibc() {
    int numbers[] = {2, 1};
    uintptr_t limit_before = limit();
    try {
        qsort(numbers, 2, sizeof(int), [](const void *, const void *) { return descend(9 * MIB, throw_now), 0; });
        CHECK(false);
    } catch (const std::exception &) {
        CHECK(limit() == limit_before);
    }
}

static void out_of_a_signal_handler() {
    struct sigaction action = {};
    action.sa_handler = [](int) { descend(3 * MIB, throw_now); };
    action.sa_flags = SA_NODEFER;
    sigaction(SIGFPE, &action, nullptr);
    size_t live_before = live();
    for (int round = 0; round < 2; round++) {
        try {
            descend(5 * MIB, [] {
                volatile int zero = 0, seven = 7;
                KEEP(seven / zero);
            });
            CHECK(false);
        } catch (const std::exception &) {
            CHECK(live() <= live_before);
        }
    }
}

// libstdc++ is a shared library, and calls pthread_create itself.
static void standard_threads() { std::thread([] { descend(30 * MIB, catch_deep_throw); }).join(); }

// Constructors run before `main`, and grow too.
static const bool constructed = (descend(20 * MIB, nullptr), true);

MAIN(TEST(across_segments), TEST(rethrown_and_nothing_kept), TEST(through_frames_with_heap_blocks),
     TEST(through_blocks_from_very_many_calls), TEST(through_glibc), TEST(out_of_a_signal_handler),
     TEST(standard_threads))
