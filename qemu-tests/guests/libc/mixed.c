#include <errno.h>
#include <stacklet.h>
#include <stdio.h>

int greet(int number) { return printf("C says %.1f\n", number / 2.0); }

/* The depth at which the check first fails. */
size_t depth_at(size_t soft_budget) {
    if (stacklet_check_depth(soft_budget) == ENOMEM)
        return stacklet_get_usage().depth;
    volatile size_t depth = depth_at(soft_budget);
    return depth;
}
