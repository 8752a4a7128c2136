/* depths WORKLOAD PLACES: the instructions of one workload, started at each of so many depths. */
#include "bench.h"
#include <pthread.h>

/* With the loop's own, a turn has about 16 instructions. */
static NOINLINE uint64_t stir(uint64_t x) {
    volatile char frame[160];
    frame[x & 127] = (char)x;
    x ^= x >> 7;
    return x + (x << 3);
}

/* The same, with more of a frame than the link allows for a call through a pointer. */
static NOINLINE uint64_t stir_widely(uint64_t x) {
    volatile char frame[2048];
    frame[x & 127] = (char)x;
    x ^= x >> 7;
    return x + (x << 3);
}

/* A search that seldom needs its large helper, and the same if the helper's mark is untrue. */
static NOINLINE __attribute__((cold)) uint64_t refill(uint64_t x) {
    volatile char frame[6000];
    frame[x & 127] = (char)x;
    return x + 1;
}

static volatile uint64_t rarity;

static NOINLINE uint64_t search(uint64_t x) {
    do
        x = x & rarity ? x + 1 : refill(x);
    while (x & 1);
    return x;
}

static uint64_t (*volatile callee)(uint64_t) = stir;

static NOINLINE void pointer(void) {
    uint64_t (*call)(uint64_t) = callee;
    uint64_t x = 1;
    for (int turn = 0; turn < 5000; turn++)
        x = call(x);
    KEEP(x);
}

static NOINLINE long nodes(int height) {
    if (height == 0)
        return 1;
    long left = nodes(height - 1);
    KEEP(left);
    long right = nodes(height - 1);
    KEEP(right);
    return left + right + 1;
}

static NOINLINE void tree(void) { KEEP(nodes(12)); }

static int compare(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

static NOINLINE void sort(void) {
    static int numbers[500];
    for (int index = 0; index < 500; index++)
        numbers[index] = index * 7919 % 503;
    qsort(numbers, 500, sizeof *numbers, compare);
}

static NOINLINE void format(void) {
    static char line[80];
    for (int turn = 0; turn < 50; turn++)
        KEEP(snprintf(line, sizeof line, "%d %s %5x %.2f", turn, "of", turn, turn / 7.0));
}

static void (*volatile workload)(void);
static uint64_t cost;

/* Each frame takes STEP bytes. */
enum { STEP = 80 };

static NOINLINE void descend(long frames) {
    char frame[STEP - 16];
    KEEP(frame);
    if (frames > 0) {
        descend(frames - 1);
    } else {
        uint64_t start = now();
        workload();
        cost = now() - start;
    }
    KEEP(frame);
}

static void *run(void *frames) {
    descend((long)frames);
    return NULL;
}

int main(int argc, char **argv) {
    const char *name = argv[argc - 2];
    callee = !strcmp(name, "wide") ? stir_widely : strstr(name, "cold") ? search : stir;
    rarity = !strcmp(name, "cold") ? UINT64_MAX : 0;
    workload = !strcmp(name, "snprintf") ? format
               : !strcmp(name, "tree")   ? tree
               : !strcmp(name, "qsort")  ? sort
                                         : pointer;
    for (long frames = 0; frames < atol(argv[argc - 1]); frames++) {
        /* Each run is cold, on a new thread. The less of two leaves out the timer's interrupts. */
        uint64_t least = UINT64_MAX;
        for (int attempt = 0; attempt < 2; attempt++) {
            pthread_t thread;
            void *result;
            if (pthread_create(&thread, NULL, run, (void *)frames) ||
                pthread_join(thread, &result) || result)
                abort();
            least = cost < least ? cost : least;
        }
        printf("%ld %lu\n", frames * STEP, least);
    }
}
