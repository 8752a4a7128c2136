/* Turns XSAVE off, so that any use of it faults, and grows with all eight vector arguments live. */
#include <stacklet.h>
#include <stdio.h>

#define OSXSAVE (1ul << 18)

/* What the runtime remembers of its first look at the CPU. */
extern signed char __stacklet_has_xsave;

__attribute__((noipa)) static double descend(int levels, double a, double b, double c, double d,
                                             double e, double f, double g, double h) {
    if (levels == 0)
        return a + b + c + d + e + f + g + h;
    volatile double below = descend(levels - 1, a + 1, b + 2, c + 3, d + 4, e + 5, f + 6, g + 7, h + 8);
    return below;
}

int main(void) {
    unsigned long cr4;
    size_t before = stacklet_get_statistics().segments_allocated;

    __asm__ volatile("cli; mov %%cr4, %0" : "=r"(cr4));
    __asm__ volatile("mov %0, %%cr4" : : "r"(cr4 & ~OSXSAVE) : "memory");
    __stacklet_has_xsave = 0;
    volatile double sum = descend(100000, 0, 0, 0, 0, 0, 0, 0, 0);
    __asm__ volatile("mov %0, %%cr4" : : "r"(cr4) : "memory");
    __stacklet_has_xsave = 0;
    __asm__ volatile("sti" : : : "memory");

    printf("%.0f\n", sum);
    return stacklet_get_statistics().segments_allocated < before + 5;
}
