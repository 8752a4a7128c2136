#include "compare.h"
#include <float.h>
#include <math.h>
#include <stdarg.h>
#include <wchar.h>

static void show(const char *format, ...) {
    va_list list;
    va_start(list, format);
    printf("%s <", format);
    int length = vprintf(format, list);
    printf("> %d\n", length);
    va_end(list);
}

static const char *draw_format(const char *length, const char *conversions) {
    static char format[32];
    char *end = format;
    *end++ = '%';
    for (const char *flag = "-+ #0'"; *flag; flag++)
        if (draw() % 4 == 0)
            *end++ = *flag;
    if (draw() % 2)
        end += sprintf(end, "%d", 1 + (int)(draw() % 30));
    if (draw() % 3)
        end += sprintf(end, ".%d", (int)(draw() % (draw() % 2 ? 4 : 25)));
    sprintf(end, "%s%c", length, conversions[draw() % strlen(conversions)]);
    return format;
}

static void sweep(void) {
    static const char *lengths[] = {"", "hh", "h", "l", "ll", "j", "z", "t"};
    static const char *strings[] = {"", "a", "split stacks", NULL};
    for (int round = 0; round < rounds; round++) {
        uint64_t bits = draw();
        show(draw_format(PICK(lengths), "diuoxX"), bits % 5 ? (int64_t)bits >> bits % 64 : 0);
        double number = draw_double();
        show(draw_format("", "aAeEfFgG"), number);
        long double extended = draw_long_double();
        show(draw_format("L", "aAeEfgG"), extended);
        if (round % 8 == 0) {
            const char *string = PICK(strings);
            show(draw_format("", "s"), string);
            show(draw_format("", "c"), 'a' + round % 26);
            show(draw_format("", "p"), round % 16 ? (void *)bits : NULL);
        }
    }
}

static void edges(void) {
    static const double doubles[] = {0, -0.0, 0.5, 1.5, 2.5, 0.05, 9.9999995, 999999.5, 1e-4, 9.9999e-5,
        1e15, 1e23, 0x1.fffffffffffffp0, 0x1.08p0, DBL_MAX, DBL_MIN, 0x1p-1074, INFINITY, -INFINITY, NAN, -NAN};
    for (size_t i = 0; i < COUNT(doubles); i++) {
        double x = doubles[i];
        show("%.0f %#.0f %.1f %.0e %g %.17g %a %.0a %.1a %#.20a %+010F", x, x, x, x, x, x, x, x, x, x, x);
    }
    static const long double extended[] = {0, 1, 0xf.fp0L, 0x8.8p0L, LDBL_MAX, LDBL_MIN, 0x1p-16445L, INFINITY, NAN};
    for (size_t i = 0; i < COUNT(extended); i++)
        show("%La %.0La %.30Le %Lg", extended[i], extended[i], extended[i], extended[i]);
    show("%.1100f", 0x1.fffffffffffffp-1022);
    show("%Lf", LDBL_MAX);
    show("%.11600Le", 0x1.fffffffffffffffep-16382L);
    show("%d %ld %hhd %#o %#.0o %.0d %#x", INT_MIN, LONG_MIN, 200, 0, 0, 0, 0);
    show("%*d|%-*d|%*d|%.*f|%.*f", 5, 1, 5, 2, -5, 3, 2, 0.125, -1, 0.125);
    show("%3$s %1$.*4$f %2$Lg %1$g %5$*4$d", 1.25, 2.5L, "third", 3, 5);
    show("%ls %5lc %.2ls %% %y", L"wide", (wint_t)'w', L"wide");
    show("%d %f %d %f %d %f %d %f %d %f %d %f %Lf %d %f %d %f %d %f %d %f", 1, 1., 2, 2., 3, 3., 4, 4., 5, 5.,
         6, 6., 6.5L, 7, 7., 8, 8., 9, 9., 10, 10.);
    errno = ERANGE;
    show("%m");
}

static void destinations(void) {
    char buffer[16] = "xxxxxxxxxxxxxxx", *allocated;
    SHOW("%d", snprintf(buffer, HIDE(5), "%s", HIDE("truncated")));
    printf("%s %s\n", buffer, buffer + 5);
    SHOW("%d", snprintf(NULL, 0, HIDE("%70000.66000f"), 1.0));
    SHOW("%d", snprintf(NULL, 0, HIDE("%2147483648d"), 1));
    SHOW("%d", snprintf(buffer, sizeof buffer, HIDE("%lc"), (wint_t)0x20ac));
    SHOW("%d", asprintf(&allocated, "%s %300d", "grown", 1));
    puts(allocated);
    free(allocated);
    int count;
    signed char small[2] = {0, 7};
    printf("abc%n%5d%hhn\n", &count, 1, small);
    printf("%d %d %d\n", count, small[0], small[1]);
    fflush(stdout);
    dprintf(1, "descriptor %d\n", 1);
    fprintf(stderr, "to standard error %d\n", 2);
}

void compare_printf(void) {
    edges();
    sweep();
    destinations();
}
