/* Prints what <fenv.h> does, to compare with glibc. With an argument, it raises an unmasked one. */
#define _GNU_SOURCE
#include <fenv.h>
#include <math.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>

static volatile double one = 1, three = 3, zero = 0, result;
static volatile long double long_one = 1, long_result;

static void show(const char *when) {
    printf("%s: flags %x, mode %x, traps %x\n", when, fetestexcept(FE_ALL_EXCEPT), fegetround(),
           fegetexcept());
}

static void rounding(int mode) {
    printf("%d %a %a %La", fesetround(mode), one / three, -one / three, long_one / 3);
    double values[] = {0, 0.5, 2.5, -2.5, 2.25, -0.001, 9.999, 1e-300, 1e22};
    for (size_t index = 0; index < sizeof values / sizeof *values; index++) {
        volatile double value = values[index];
        printf(" | %.0f %.2f %.1e %.2g %.1a %g", value, value, value, value, value, rint(value));
    }
    printf(" %ld %g\n", lrint(one / three), nearbyint(-one / three));
}

static void *other(void *unused) {
    printf("inherits %x\n", fegetround());
    fesetround(FE_DOWNWARD);
    sched_yield();
    return unused;
}

/* The frames make it cross segments. */
static int descend(int depth) {
    volatile char frame[1000];
    frame[0] = 0;
    return (depth ? descend(depth - 1) : fegetround() | fetestexcept(FE_ALL_EXCEPT)) + frame[0];
}

int main(int argc, char **argv) {
    if (argc > 1)
        return feenableexcept(FE_DIVBYZERO), feraiseexcept(FE_DIVBYZERO);
    show("start");
    result = one / zero;
    long_result = long_one / 3;
    show("both units");

    fexcept_t flags;
    fegetexceptflag(&flags, FE_ALL_EXCEPT);
    feclearexcept(FE_INEXACT);
    feraiseexcept(FE_INVALID);
    show("changed");
    fesetexceptflag(&flags, FE_INEXACT | FE_INVALID);
    show("restored");

    fenv_t held;
    fesetround(FE_UPWARD);
    feholdexcept(&held);
    show("held");
    result = zero / zero;
    fesetround(FE_TOWARDZERO);
    feupdateenv(&held);
    show("updated");
    printf("deep %x, refused %d\n", descend(100), fesetround(1) != 0);

    pthread_t thread;
    pthread_create(&thread, NULL, other, NULL);
    pthread_join(thread, NULL);
    printf("keeps %x\n", fegetround());

    fesetenv(FE_DFL_ENV);
    feenableexcept(FE_OVERFLOW | FE_INVALID);
    fedisableexcept(FE_INVALID);
    show("default with a trap");
    fesetenv(FE_DFL_ENV);
    for (int mode = 0; mode <= FE_TOWARDZERO; mode += FE_DOWNWARD)
        rounding(mode);
}
