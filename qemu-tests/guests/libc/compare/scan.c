#include "compare.h"
#include <inttypes.h>

static void integer(const char *text, int base) {
    char *end = NULL;
    errno = 0;
    long value = strtol(text, &end, base);
    printf("<%s> %d: %ld %td %d", text, base, value, end ? end - text : -1, errno);
    errno = 0;
    unsigned long long bits = strtoull(text, NULL, base);
    printf(" %llu %d\n", bits, errno);
}

static void real(const char *text) {
    char *end;
    errno = 0;
    double value = strtod(text, &end);
    printf("<%.60s> %a %td %d", text, value, end - text, errno);
    errno = 0;
    float single = strtof(text, NULL);
    printf(" %a %d", single, errno);
    errno = 0;
    long double extended = strtold(text, NULL);
    printf(" %La %d\n", extended, errno);
}

static void numbers(void) {
    static const char *integers[] = {"", " \v+12x", "-", "0", "0x", "0xg", "-0X1f", "089", "zZ", "9223372036854775807",
        "9223372036854775808", "-9223372036854775808", "-9223372036854775809", "18446744073709551616", "- 1"};
    static const int bases[] = {0, 1, 8, 10, 16, 36};
    for (size_t i = 0; i < COUNT(integers); i++)
        for (size_t j = 0; j < COUNT(bases); j++)
            integer(integers[i], bases[j]);
    static const char *reals[] = {"", ".", "-.e1", "1.", ".5", "0.", "-0", "00.0e5", "1e", "1e+", " 1E+2x", "0x", "0x.", "0x.8",
        "0x1.", "0X1P", "0x1.8p+1", "-inf", "infinit", "INFINITYs", "in", "nan", "-NaN(", "nan()", "1e309", "1e-324",
        "3e-324", "0x1p-1074", "0x1.8p-1074", "1e4933", "1e-4951", "1e-4940", "1e99999999999999999999", "0e99999999999",
        "1e-99999999999999999999", "0x1p99999999999", "0x0p99999999999", "0x1p-99999999999", "9007199254740993",
        "9007199254740993.00000000000000000001", "1.7976931348623158e308", "0x1.00000000000008000000001p0", "1e23"};
    for (size_t i = 0; i < COUNT(reals); i++)
        real(reals[i]);
    static char text[20002] = "0.";
    memset(text + 2, '3', sizeof text - 3);
    real(rounds > 100 ? text : "0.3");
    for (int round = 0; round < rounds; round++) {
        int digits = draw() % 25;
        if (round % 4)
            sprintf(text, "%.*e", digits, draw_double());
        else
            sprintf(text, round % 8 ? "%.*Le" : "%.*La", digits, draw_long_double());
        real(text);
        int length = draw() % 9;
        for (int i = 0; i < length; i++)
            text[i] = "00119.ep+-xf"[draw() % 12];
        text[length] = 0;
        real(text);
        integer(text, 0);
    }
    printf("%d %ld %g %jd\n", atoi(HIDE(" -12a")), atol(HIDE("5000000000")), atof(HIDE("2.5")), strtoimax("7", NULL, 8));
}

/* Scans into three buffers, and prints their bytes. */
static void scan(const char *text, const char *format) {
    _Alignas(16) unsigned char fields[3][16];
    memset(fields, 0xee, sizeof fields);
    printf("<%s> <%s> %d", text, format, sscanf(text, format, fields[0], fields[1], fields[2]));
    for (int field = 0; field < 3; field++) {
        putchar(' ');
        for (int i = 0; i < 10 && (i == 0 || fields[field][i] != 0xee); i++)
            printf("%02x", fields[field][i]);
    }
    putchar('\n');
}

void compare_scan(void) {
    numbers();
    static const char *cases[][2] = {
        {"", "%d"}, {"  ", "%s"}, {"x", "%d"}, {"", "x"}, {"", "%n"}, {"1", "%d%d"}, {"-", "%d"}, {"1 ,2", "%d,%d"},
        {"1 ,2", "%d ,%d"}, {"300 -1 7", "%hhd%hu%lld"}, {"0x1f 017 9", "%i%i%i"}, {"ff 17 0XA", "%x%o%X"},
        {"12345", "%2d%*1d%d%n"}, {"1.5 2.5e1 0x1p3", "%f%lf%Lf"}, {"1.255", "%3f%d"}, {"-inf nan", "%lg%e"},
        {"ab cd", "%c%c%c"}, {"ab cd", "%3c %s"}, {"abcdef", "%2s%n%s"}, {"a-z]b", "%[a-]%[]z]%[^\n]"},
        {"key=val;", "%[^=]=%[a-z]%n"}, {"abc", "%[0-9]"}, {"5 % 6", "%d%%%d"}, {"0x10 (nil)", "%p%p"},
        {"1 2", "%2$d%1$d"}, {"hi", "%ls"}, {"99999999999999999999", "%ld"}, {"7", "%zu %n"},
    };
    for (size_t i = 0; i < COUNT(cases); i++)
        scan(cases[i][0], cases[i][1]);
    char *word;
    SHOW("%d", sscanf(" allocated word", "%ms", &word));
    puts(word);
    free(word);
}
