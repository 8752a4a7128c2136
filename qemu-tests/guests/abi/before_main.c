/* Functions that a resolver chooses, and a clean-up under -fexceptions. */
#include <stdio.h>

static int add_one(int x) { return x + 1; }
static int (*resolve(void))(int) { return add_one; }
int chosen(int) __attribute__((ifunc("resolve")));

__attribute__((target_clones("avx2", "default"))) int twice(int x) { return 2 * x; }

static int early;
__attribute__((constructor)) static void construct(void) { early = chosen(10); }

static void show(int *value) { printf("%d\n", *value); }

int main(int count, char **arguments) {
    __attribute__((cleanup(show))) int last = twice(count + 20);
    printf("%d %d ", early, chosen(count));
}
