/* TWO_HUNDRED(each) is each(100) each(101) ... each(299). */
#define TEN_OF(each, n)                                                                            \
    each(n##0) each(n##1) each(n##2) each(n##3) each(n##4) each(n##5) each(n##6) each(n##7)        \
        each(n##8) each(n##9)
#define HUNDRED_OF(each, n)                                                                        \
    TEN_OF(each, n##0) TEN_OF(each, n##1) TEN_OF(each, n##2) TEN_OF(each, n##3) TEN_OF(each, n##4) \
    TEN_OF(each, n##5) TEN_OF(each, n##6) TEN_OF(each, n##7) TEN_OF(each, n##8) TEN_OF(each, n##9)
#define TWO_HUNDRED(each) HUNDRED_OF(each, 1) HUNDRED_OF(each, 2)

#define ARGUMENT(n) , n##L
#define SQUARE(n) +n##L * n
#define SUM_OF_SQUARES (0 TWO_HUNDRED(SQUARE))
