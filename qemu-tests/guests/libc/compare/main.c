#include "compare.h"

int rounds;

uint64_t draw(void) {
    static uint64_t state = 0x9e3779b97f4a7c15;
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    return state;
}

/* Any bits at all, or a short fraction of the kind that rounds on a tie. */
double draw_double(void) {
    uint64_t bits = draw();
    double any;
    memcpy(&any, &bits, sizeof any);
    return draw() % 4 == 0 ? any : (double)((int64_t)bits >> (8 + bits % 56)) / (1 << draw() % 24);
}

long double draw_long_double(void) {
    union { struct { uint64_t mantissa; uint16_t exponent; }; long double value; } number = {0};
    number.mantissa = draw() | 1ull << 63;
    number.exponent = draw() % 32 == 0 ? 1 + draw() % 32766 : 16383 - 80 + draw() % 160;
    return number.value;
}

__attribute__((constructor)) static void construct(void) { puts("constructor"); }
__attribute__((destructor(200))) static void destruct_last(void) { puts("last destructor"); }
__attribute__((destructor(300))) static void destruct_first(void) { puts("first destructor"); }
static void late(void) { puts("registered during exit"); }
static void first(void) { puts("registered first"); }
static void second(void) { puts("registered second"); atexit(late); }

int main(int argc, char **argv, char **environment) {
    rounds = atoi(argv[1]);
    for (int i = 1; i < argc; i++)
        printf("argument <%s>\n", argv[i]);
    printf("%p %p\n", (void *)argv[argc], (void *)environment[0]);
    atexit(first);
    atexit(second);
    compare_printf();
    compare_scan();
    compare_strings();
    compare_files();
    compare_stdlib();
    compare_threads();
    return 42;
}
