/* Prints what <threads.h> does, to compare with glibc. */
#include <stdio.h>
#include <threads.h>

static mtx_t lock;
static cnd_t changed;
static tss_t key;
static once_flag once = ONCE_FLAG_INIT;
static thread_local int own = 7;
static int total, arrived, started, destroyed;

static void start(void) { started++; }
static void destroy(void *value) { __sync_fetch_and_add(&destroyed, *(int *)value); }

static int descend(int depth) {
    volatile int frame = 1;
    return depth ? descend(depth - 1) + frame : 0;
}

static int work(void *number) {
    call_once(&once, start);
    tss_set(key, number);
    own += *(int *)tss_get(key);
    mtx_lock(&lock);
    total += descend(10000);
    arrived++;
    cnd_broadcast(&changed);
    while (arrived < 4)
        cnd_wait(&changed, &lock);
    mtx_unlock(&lock);
    thrd_yield();
    if (own % 2)
        thrd_exit(-own);
    return own;
}

static int contend(void *unused) {
    struct timespec past = {1, 0};
    return 10 * (mtx_trylock(&lock) == thrd_busy) + (mtx_timedlock(&lock, &past) == thrd_timedout);
}

static int tell(void *flag) {
    mtx_lock(&lock);
    *(int *)flag = 1;
    cnd_signal(&changed);
    return mtx_unlock(&lock);
}

int main(void) {
    printf("%d %d", mtx_init(&lock, mtx_timed), cnd_init(&changed));
    printf(" %d\n", tss_create(&key, destroy));
    thrd_t threads[4];
    int numbers[] = {1, 2, 3, 4}, result, told = 0;
    for (int index = 0; index < 4; index++)
        thrd_create(&threads[index], work, &numbers[index]);
    printf("%d %d\n", !!thrd_equal(thrd_current(), thrd_current()), !!thrd_equal(*threads, thrd_current()));
    for (int index = 0; index < 4; index++) {
        int status = thrd_join(threads[index], &result);
        printf("%d %d\n", status, result);
    }
    printf("%d %d %d %d\n", total, started, destroyed, own);

    mtx_lock(&lock);
    thrd_create(threads, contend, NULL);
    thrd_join(*threads, &result);
    struct timespec past = {1, 0}, moment = {0, 1000}, invalid = {0, -1};
    printf("%d %d\n", result, cnd_timedwait(&changed, &lock, &past) == thrd_timedout);
    thrd_create(threads, tell, &told);
    printf("%d\n", thrd_detach(*threads));
    while (!told)
        cnd_wait(&changed, &lock);
    mtx_unlock(&lock);
    printf("%d %d\n", thrd_sleep(&moment, NULL), thrd_sleep(&invalid, NULL));

    mtx_t recursive;
    mtx_init(&recursive, mtx_recursive | mtx_timed);
    mtx_lock(&recursive);
    printf("%d\n", mtx_trylock(&recursive));
    mtx_unlock(&recursive);
    mtx_unlock(&recursive);
    printf("%d\n", mtx_unlock(&recursive) == thrd_error);
    mtx_destroy(&recursive);
    cnd_destroy(&changed);
    tss_delete(key);
}
