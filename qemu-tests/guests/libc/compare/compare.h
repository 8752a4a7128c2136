/* A program that must print the same with glibc and in the guest. */
#ifndef COMPARE_H
#define COMPARE_H

#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#pragma GCC diagnostic ignored "-Wformat"
#pragma GCC diagnostic ignored "-Wformat-security"
#pragma GCC diagnostic ignored "-Wunused-result"

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define PICK(array) (array)[draw() % COUNT(array)]

/* Hides a constant, so that the compiler calls the library and does not work the answer out. */
#define HIDE(value) ({ __typeof__((void)0, (value)) volatile hidden = (value); hidden; })

/* Prints an expression, its value and errno. */
#define SHOW(format, ...) do { \
        errno = 0; \
        __auto_type shown = (__VA_ARGS__); \
        printf("%s = " format ", errno %d\n", #__VA_ARGS__, shown, errno); \
    } while (0)

/* How many random cases each sweep tries. */
extern int rounds;
uint64_t draw(void);
double draw_double(void);
long double draw_long_double(void);

void compare_printf(void), compare_scan(void), compare_strings(void), compare_files(void),
    compare_stdlib(void), compare_threads(void);

#endif
