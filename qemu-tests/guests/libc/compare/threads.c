#include "compare.h"
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

enum { WORKERS = 4, TURNS = 20 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_barrier_t barrier;
static pthread_key_t key;
static pthread_t selves[WORKERS];
static sem_t finished;
static int turn, initialised, written, torn;
static _Atomic int serials, destroyed;

static void initialise(void) { sched_yield(); initialised++; }
static void destroy(void *value) { destroyed += (intptr_t)value; }

static void *work(void *argument) {
    intptr_t me = (intptr_t)argument;
    selves[me] = pthread_self();
    pthread_once(&once, initialise);
    intptr_t result = initialised;
    pthread_setspecific(key, (void *)(me + 1));
    for (int i = 0; i < TURNS; i++) {
        pthread_mutex_lock(&mutex);
        while (turn % WORKERS != me)
            pthread_cond_wait(&changed, &mutex);
        result += turn++;
        pthread_cond_broadcast(&changed);
        pthread_mutex_unlock(&mutex);

        int writes = (i + me) % 2;
        (writes ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&table);
        int before = written;
        sched_yield();
        if (written != before)
            torn = 1;
        if (writes)
            written = before + 1;
        pthread_rwlock_unlock(&table);
        serials += pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD;
    }
    return (void *)(result * (intptr_t)pthread_getspecific(key));
}

static void workers(void) {
    pthread_t threads[WORKERS];
    pthread_key_create(&key, destroy);
    pthread_barrier_init(&barrier, NULL, WORKERS);
    for (intptr_t i = 0; i < WORKERS; i++)
        pthread_create(&threads[i], NULL, work, (void *)i);
    for (int i = 0; i < WORKERS; i++) {
        void *result;
        int error = pthread_join(threads[i], &result);
        printf("%d %p %d\n", error, result, threads[i] == selves[i]);
    }
    printf("%d %d %d %d %d\n", initialised, written, torn, serials, destroyed);
    pthread_setspecific(key, &key);
    pthread_key_delete(key);
    pthread_key_create(&key, NULL);
    SHOW("%p", pthread_getspecific(key));
}

static void say(void *text) { puts(text); }

static void *leave_early(void *argument) {
    errno = EDOM;
    pthread_cleanup_push(say, "outer clean-up");
    pthread_cleanup_push(say, "never");
    pthread_cleanup_pop(0);
    pthread_cleanup_push(say, "inner clean-up");
    pthread_exit(argument);
    pthread_cleanup_pop(0);
    pthread_cleanup_pop(0);
    return NULL;
}

static void *post(void *argument) {
    sem_post(argument);
    return NULL;
}

static void endings(void) {
    pthread_t thread;
    void *result;
    errno = 0;
    pthread_create(&thread, NULL, leave_early, "left early");
    pthread_join(thread, &result);
    printf("%s %d\n", (char *)result, errno);
    SHOW("%d", pthread_join(pthread_self(), NULL));

    pthread_attr_t attributes;
    size_t size;
    pthread_attr_init(&attributes);
    SHOW("%d", pthread_attr_setstacksize(&attributes, 1));
    SHOW("%d", pthread_attr_setstacksize(&attributes, 1 << 20));
    SHOW("%zu", (pthread_attr_getstacksize(&attributes, &size), size));
    SHOW("%d", pthread_attr_setdetachstate(&attributes, 5));
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    sem_init(&finished, 0, 0);
    pthread_create(&thread, &attributes, post, &finished);
    pthread_attr_destroy(&attributes);
    pthread_create(&thread, NULL, post, &finished);
    SHOW("%d", pthread_detach(thread));
    SHOW("%d", sem_wait(&finished) + sem_wait(&finished));
    SHOW("%d", sem_trywait(&finished));
}

static long long nanoseconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * 1000000000ll + now.tv_nsec;
}

static struct timespec *soon(clockid_t clock) {
    static struct timespec deadline;
    long long then = nanoseconds(clock) + 5000000;
    deadline = (struct timespec){then / 1000000000, then % 1000000000};
    return &deadline;
}

#define TAKES_5_MS(...) do { \
        long long start = nanoseconds(CLOCK_MONOTONIC); \
        SHOW("%d", __VA_ARGS__); \
        printf("waited: %d\n", nanoseconds(CLOCK_MONOTONIC) - start >= 5000000); \
    } while (0)

static void kinds_and_clocks(void) {
    pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP, checked;
    SHOW("%d", pthread_mutex_lock(&recursive) + pthread_mutex_trylock(&recursive));
    for (int i = 0; i < 3; i++)
        SHOW("%d", pthread_mutex_unlock(&recursive));
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_settype(&kind, PTHREAD_MUTEX_ERRORCHECK);
    pthread_mutex_init(&checked, &kind);
    SHOW("%d", pthread_cond_wait(&changed, &checked));
    SHOW("%d", pthread_mutex_lock(&checked));
    SHOW("%d", pthread_mutex_lock(&checked));
    SHOW("%d", pthread_mutex_trylock(&checked));
    SHOW("%d", pthread_mutex_destroy(&checked));
    TAKES_5_MS(pthread_cond_timedwait(&changed, &checked, soon(CLOCK_REALTIME)));
    pthread_cond_t steady;
    pthread_condattr_t which;
    pthread_condattr_init(&which);
    pthread_condattr_setclock(&which, CLOCK_MONOTONIC);
    pthread_cond_init(&steady, &which);
    TAKES_5_MS(pthread_cond_timedwait(&steady, &checked, soon(CLOCK_MONOTONIC)));
    SHOW("%d", pthread_cond_timedwait(&steady, &checked, &(struct timespec){0, -1}));
    SHOW("%d", pthread_mutex_unlock(&checked));
    TAKES_5_MS(sem_timedwait(&finished, soon(CLOCK_REALTIME)));
    TAKES_5_MS(usleep(5000));
    TAKES_5_MS(nanosleep(&(struct timespec){0, 5000000}, NULL));
    TAKES_5_MS(clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, soon(CLOCK_REALTIME), NULL));
    SHOW("%d", nanosleep(&(struct timespec){0, 1000000000}, NULL));
    SHOW("%d", clock_gettime(12345, soon(CLOCK_REALTIME)));
    SHOW("%d", pthread_rwlock_tryrdlock(&table) + pthread_rwlock_tryrdlock(&table));
    SHOW("%d", pthread_rwlock_trywrlock(&table));

    struct timeval now;
    gettimeofday(&now, NULL);
    printf("%d %d %d\n", now.tv_sec > 1700000000, labs(time(NULL) - now.tv_sec) < 60, clock() > 0);
}

void compare_threads(void) {
    workers();
    endings();
    kinds_and_clocks();
}
