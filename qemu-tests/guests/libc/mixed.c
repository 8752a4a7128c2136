#include <stdio.h>

int greet(int number) { return printf("C says %.1f\n", number / 2.0); }
