/* A fiber that inline assembly starts on a stack of its own, and that setjmp and longjmp switch. */
#include <setjmp.h>
#include <stdio.h>

#define NOINLINE __attribute__((noinline))
enum { BYTES = 32 << 10 };

static jmp_buf home, fiber;
static int yielded;

static NOINLINE void yield(int value) {
    yielded = value;
    if (!setjmp(fiber))
        longjmp(home, 1);
}

static NOINLINE void walk(int depth) {
    if (depth == 0)
        return;
    walk(depth - 1);
    yield(depth);
    walk(depth - 1);
}

static void body(void) {
    yield(0);
    walk(3);
    yield(0);
}

static NOINLINE int resume_from(int depth) {
    volatile char frame[100];
    frame[0] = 0;
    if (depth > 0)
        return resume_from(depth - 1) + frame[0];
    if (!setjmp(home))
        longjmp(fiber, 1);
    return yielded;
}

int main(void) {
#ifndef LOCAL
    static
#endif
        _Alignas(16) char stack[BYTES];
    if (!setjmp(home))
        __asm__ volatile("mov %0, %%rsp; call *%1; ud2" ::"r"(stack + BYTES), "r"(body) : "memory");
    for (int value; (value = resume_from(3000));)
        printf("%d ", value);
    puts("");
}
