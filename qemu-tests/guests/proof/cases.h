/* What cases.c and unchecked.c share. */
#define TEN(f, n) f(n##0), f(n##1), f(n##2), f(n##3), f(n##4), f(n##5), f(n##6), f(n##7), f(n##8), f(n##9)
#define HUNDRED(f, n)                                                                              \
    TEN(f, n##0), TEN(f, n##1), TEN(f, n##2), TEN(f, n##3), TEN(f, n##4), TEN(f, n##5),            \
        TEN(f, n##6), TEN(f, n##7), TEN(f, n##8), TEN(f, n##9)
/* f(100), f(101) and so on up to f(299). */
#define TWO_HUNDRED(f) HUNDRED(f, 1), HUNDRED(f, 2)
#define PARAMETER(n) long a##n
#define NAME(n) a##n
#define NUMBER(n) n##L

/* Fills the bytes, in a way that no compiler can leave out. */
static inline void fill(volatile char *bytes, long count) {
    while (count--)
        bytes[count] = 1;
}

/* Whether the values are 100 to 299. */
static inline int count_up(const volatile long *values) {
    for (int i = 0; i < 200; i++)
        if (values[i] != 100 + i)
            return 0;
    return 1;
}

int unchecked_leaf(void);
int unchecked_frame(void);
int unchecked_takes_many(TWO_HUNDRED(PARAMETER));
long unchecked_recursion(long depth);
long unchecked_calls_back(long (*callback)(long), long depth);
int (*unchecked_address(void))(void);
