/* Arguments and results in registers. */
#include "sweep.h"

static long six(long a, long b, long c, long d, long e, long f) {
    MUST_SPLIT();
    return a + 10 * b + 100 * c + 1000 * d + 10000 * e + 100000 * f;
}

static __int128 wide(__int128 a, __int128 b, __int128 c) {
    MUST_SPLIT();
    return a - b + c;
}

CASE(integers) {
    CHECK(HIDE(&six)(1, 2, 3, 4, 5, 6) == 654321);
    __int128 high = (__int128)1 << 64;
    CHECK(HIDE(&wide)(9 * high + 8, 2 * high + 3, 4 * high + 1) == 11 * high + 6);
}

/* These are in assembly.s. Each byte of a register's image is distinct. */
struct registers {
    char general[12][8], vectors[16][32];
};
void exchange_registers(struct registers *caller, struct registers *callee);

CASE(every_register_both_ways) {
    struct registers caller, callee, sent, answered;
    for (size_t at = 0; at < sizeof caller / 2; at++) {
        ((short *)&sent)[at] = at;
        ((short *)&answered)[at] = ~at;
    }
    caller = sent, callee = answered;
    exchange_registers(&caller, &callee);
    CHECK(memcmp(&callee, &sent, sizeof sent) == 0);
    CHECK(memcmp(&caller, &answered, sizeof sent) == 0);
}

void note_split_of_assembly(void *return_address) {
    static struct site site = {"a function in assembly.s", false, false, NULL};
    arrive(&site, return_address);
}

struct pair {
    double first, second;
};

static struct pair eight(double a, float b, double c, float d, double e, double f, double g,
                         double h) {
    MUST_SPLIT();
    return (struct pair){a + 2 * b + 4 * c + 8 * d, e + 2 * f + 4 * g + 8 * h};
}

CASE(floats) {
    struct pair result = HIDE(&eight)(1, 2, 3, 4, 5, 6, 7, 8);
    CHECK(result.first == 49 && result.second == 109);
}

typedef int sse __attribute__((vector_size(16)));
typedef int avx __attribute__((vector_size(32)));
#define AVX2 __attribute__((target("avx2")))

/* The last two go on the stack. */
#define TEN(vector, name)                                                                          \
    static vector name(vector a, vector b, vector c, vector d, vector e, vector f, vector g,       \
                       vector h, vector i, vector j) {                                             \
        MUST_SPLIT();                                                                              \
        return a + 2 * b + 3 * c + 4 * d + 5 * e + 6 * f + 7 * g + 8 * h + 9 * i + 10 * j;         \
    }
TEN(sse, ten_sse)
AVX2 TEN(avx, ten_avx)

CASE(sse_vectors) {
    sse v = {1, 2, 3, 4};
    sse sum = HIDE(&ten_sse)(v, 2 * v, 3 * v, 4 * v, 5 * v, 6 * v, 7 * v, 8 * v, 9 * v, 10 * v);
    for (int lane = 0; lane < 4; lane++)
        CHECK(sum[lane] == 385 * (lane + 1));
}

AVX2 static void call_ten_avx(void) {
    avx v = {1, 2, 3, 4, 5, 6, 7, 8};
    avx sum = HIDE(&ten_avx)(v, 2 * v, 3 * v, 4 * v, 5 * v, 6 * v, 7 * v, 8 * v, 9 * v, 10 * v);
    for (int lane = 0; lane < 8; lane++)
        CHECK(sum[lane] == 385 * (lane + 1));
}

CASE(avx_vectors) { HIDE(&call_ten_avx)(); }

static long double third(long double whole) {
    MUST_SPLIT();
    return whole / 3;
}

static _Complex long double both(long double real, long double imaginary) {
    MUST_SPLIT();
    return __builtin_complex(real / 3, imaginary / 7);
}

CASE(x87_results) {
    CHECK(HIDE(&third)(1) == 1.0L / 3);
    _Complex long double result = HIDE(&both)(1, 2);
    CHECK(__real__ result == 1.0L / 3 && __imag__ result == 2.0L / 7);
}

struct words {
    long first, second;
};
struct mixed {
    double real;
    long whole;
};
struct large {
    char bytes[700];
};

static struct words in_integers(long seed) {
    MUST_SPLIT();
    return (struct words){seed, ~seed};
}

static struct mixed in_both_kinds(long seed) {
    MUST_SPLIT();
    return (struct mixed){seed / 2.0, -seed};
}

static struct large in_memory(unsigned seed) {
    MUST_SPLIT();
    struct large result;
    fill(&result, sizeof result, seed);
    return result;
}

CASE(struct_results) {
    struct words words = HIDE(&in_integers)(5);
    CHECK(words.first == 5 && words.second == ~5);
    struct mixed mixed = HIDE(&in_both_kinds)(5);
    CHECK(mixed.real == 2.5 && mixed.whole == -5);
    struct large large = HIDE(&in_memory)(5);
    CHECK(is_filled(&large, sizeof large, 5));
}

__attribute__((ms_abi)) static double windows(long a, double b, long c, double d, long e, long f) {
    MUST_SPLIT();
    return a + 10 * b + 100 * c + 1000 * d + 10000 * e + 100000 * f;
}

/* The callee must keep rsi, rdi and xmm6 to xmm15, so the compiler leaves values there. */
CASE(ms_abi) {
    long in_rsi = 11, in_rdi = 12;
    register double in_xmm6 __asm__("xmm6") = 13;
    __asm__ volatile("" : "+S"(in_rsi), "+D"(in_rdi), "+x"(in_xmm6));
    double result = HIDE(&windows)(1, 2, 3, 4, 5, 6);
    __asm__ volatile("" : "+S"(in_rsi), "+D"(in_rdi), "+x"(in_xmm6));
    CHECK(result == 654321 && in_rsi == 11 && in_rdi == 12 && in_xmm6 == 13);
}

#ifdef __clang__
__attribute__((preserve_none)) static long ten_unpreserved(long a, long b, long c, long d, long e,
                                                           long f, long g, long h, long i, long j) {
    MUST_SPLIT();
    return a + 2 * b + 3 * c + 4 * d + 5 * e + 6 * f + 7 * g + 8 * h + 9 * i + 10 * j;
}

struct three {
    long first, second, third;
};

/* It returns these in rax, rcx and rdx. */
__attribute__((regcall)) static struct three in_three_registers(long seed) {
    MUST_SPLIT();
    return (struct three){seed, 2 * seed, 3 * seed};
}

CASE(conventions_of_clang) {
    CHECK(HIDE(&ten_unpreserved)(1, 2, 3, 4, 5, 6, 7, 8, 9, 10) == 385);
    struct three three = HIDE(&in_three_registers)(7);
    CHECK(three.first == 7 && three.second == 14 && three.third == 21);
}
#endif
