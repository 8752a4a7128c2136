/* boundary CALLEE TURNS: times a loop of calls near the end of a segment, natively or in a guest. */
#include "bench.h"

typedef uint64_t Callee(uint64_t);

/* Large enough, red zone or not, that the check counts it: most offsets below it then split. */
enum { FRAME = 400 };

/* Tells the loop whether its callee ran on another segment. */
static char *volatile last_frame;

/* As little as a checked function can do. */
static uint64_t empty(uint64_t x) {
    char frame[FRAME];
    last_frame = frame;
    return x;
}

#define TIMES_4(code) code code code code

/* About 100 instructions in one chain, as in a hash. The CPU can cross while it waits for them. */
static uint64_t serial(uint64_t x) {
    char frame[FRAME];
    last_frame = frame;
    TIMES_4(TIMES_4(x ^= x >> 7; x += x << 3; x = x << 9 | x >> 55; x += 77; __asm__("" : "+r"(x));))
    return x;
}

/* About 100 instructions in four chains. They keep the CPU busy, so a crossing has nowhere to hide. */
static uint64_t parallel(uint64_t x) {
    char frame[FRAME];
    last_frame = frame;
    uint64_t a = x, b = x + 1, c = x + 2, d = x + 3;
#define STIR(v) v ^= v >> 7; v += v << 3; v = v << 9 | v >> 55; __asm__("" : "+r"(v));
    TIMES_4(STIR(a) STIR(b) STIR(c) STIR(d))
    return a ^ b ^ c ^ d;
}

static inline __attribute__((always_inline)) intptr_t room(void) {
    intptr_t bytes;
    __asm__ volatile("mov %%rsp, %0; sub %%fs:0x70, %0" : "=r"(bytes));
    return bytes;
}

enum { STEP = 16, NEAR = 512, AWAY = 2048, SWEEPS = 12 };

static Callee *volatile callee;
static long turns;
static int crossed;

/* The cost of one warm turn with `offset` bytes left. */
static NOINLINE double loop_at(intptr_t offset) {
    char *padding = __builtin_alloca(room() - offset);
    KEEP(padding);
    Callee *call = callee;
    uint64_t x = call(1), start = now();
    for (long left = turns; left > 0; left--)
        x = call(x);
    uint64_t cost = now() - start;
    crossed = (uintptr_t)(padding - last_frame) > 2 * FRAME;
    return (double)cost / turns;
}

/* Goes down until the end of a segment is in reach of an alloca. */
static NOINLINE double cost_at(intptr_t offset) {
    char frame[1024];
    double cost = room() < 2 * AWAY || room() > 4 * AWAY ? cost_at(offset) : loop_at(offset);
    KEEP(frame);
    return cost;
}

void __splitstack_block_signals(int *, int *);

int main(int argc, char **argv) {
    callee = !strcmp(argv[1], "empty") ? empty : !strcmp(argv[1], "serial") ? serial : parallel;
    turns = atol(argv[2]);
#ifndef GUEST
    if (argc > 3)
        __splitstack_block_signals(&(int){0}, NULL);
#endif
    /* The least of several sweeps leaves out interrupts, and slow spells of the machine. The
     * first place in each is the one away from a boundary. */
    static double least[NEAR / STEP];
    int places = callee == empty ? 2 : NEAR / STEP, crossings = 0;
    for (int sweep = 0; sweep < SWEEPS; sweep++) {
        for (int place = 0; place < places; place++) {
            double cost = cost_at(place == 0 ? AWAY : (place + 1) * STEP);
            least[place] = sweep == 0 || cost < least[place] ? cost : least[place];
            crossings += crossed;
            if (place == 0 && crossed)
                abort();
        }
    }
    report("away", least[0]);
    for (int place = 1; place < places; place++) {
        char name[16];
        snprintf(name, sizeof name, "%d", (place + 1) * STEP);
        report(name, least[place]);
    }
    return crossings == 0;
}
