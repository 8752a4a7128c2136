#include "stacks.h"
#include <malloc.h>
#include <sched.h>
#include <sys/resource.h>

typedef void *Routine(void *);

static void *join(pthread_t thread) {
    void *result;
    assert(pthread_join(thread, &result) == 0);
    return result;
}

static pthread_t start(Routine *routine, void *argument) {
    pthread_t thread;
    assert(pthread_create(&thread, NULL, routine, argument) == 0);
    return thread;
}

static pthread_t start_with(struct stacklet_settings settings, Routine *routine, void *argument) {
    pthread_t thread;
    assert(stacklet_thread_create(&thread, &settings, routine, argument) == 0);
    return thread;
}

static struct stacklet_settings with_budget(size_t budget) {
    struct stacklet_settings settings = stacklet_get_defaults();
    settings.budget = budget;
    return settings;
}

static void count(void *counter) { ++*(int *)counter; }

static void exit_here(void *counter) {
    assert_deep();
    pthread_cleanup_push(count, counter);
    pthread_exit(counter);
    pthread_cleanup_pop(0);
}

static void *exit_deep(void *counter) {
    pthread_cleanup_push(count, counter);
    descend(DEEP, exit_here, counter);
    pthread_cleanup_pop(0);
    return NULL;
}

/* Neither RLIMIT_STACK nor a thread's stack size caps growth. */
void exits(void) {
    struct rlimit limit = {16384, RLIM_INFINITY}, read_back;
    assert(setrlimit(RLIMIT_STACK, &limit) == 0);
    assert(getrlimit(RLIMIT_STACK, &read_back) == 0 && read_back.rlim_cur == 16384);
    assert(setrlimit(RLIMIT_AS, &limit) == -1 && errno == EPERM);
    pthread_attr_t small;
    pthread_t thread;
    int clean_ups = 0;
    pthread_attr_init(&small);
    assert(pthread_attr_setstacksize(&small, 16384) == 0);
    assert(pthread_create(&thread, &small, exit_deep, &clean_ups) == 0);
    assert(join(thread) == &clean_ups && clean_ups == 2);
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static struct stacklet_overflow last;

static void remember(const struct stacklet_overflow *overflow) { last = *overflow; }

static void report(const struct stacklet_overflow *overflow) {
    remember(overflow);
    fprintf(stderr, "overflow, cause %d\n", overflow->cause);
}

static void *overflow_locked(void *unused) {
    pthread_mutex_lock(&mutex);
    return bottomless(unused);
}

static pthread_once_t once = PTHREAD_ONCE_INIT;
static int attempts;
static void overflow_at_first(void) { if (attempts++ == 0) bottomless(NULL); }
static void *initialise(void *unused) { return pthread_once(&once, overflow_at_first), unused; }

void overflows(void) {
    stacklet_set_overflow_handler(report);
    pthread_t thread = start_with(with_budget(1 << 20), overflow_locked, NULL);
    assert(join(thread) == PTHREAD_CANCELED);
    assert(last.thread == thread && last.cause == STACKLET_OVER_BUDGET);
    assert(last.depth > 1 << 19 && last.depth < 1 << 20 && last.requested >= 4000);
    assert((char *)last.pc > (char *)descend && (char *)last.pc < (char *)descend + 1000);
    assert(pthread_mutex_lock(&mutex) == EOWNERDEAD && pthread_mutex_consistent(&mutex) == 0);
    assert(pthread_mutex_unlock(&mutex) == 0);
    assert(pthread_mutex_lock(&mutex) == 0 && pthread_mutex_unlock(&mutex) == 0);

    assert(join(start_with(with_budget(1 << 20), initialise, NULL)) == PTHREAD_CANCELED);
    initialise(NULL), initialise(NULL);
    assert(attempts == 2);
}

static void *use_libc(void *file) {
    char line[64];
    double number;
    rewind(file);
    assert(fprintf(file, "%d %f\nrest\n", rand() % 10, 2.5) == 16);
    rewind(file);
    assert(fscanf(file, "%*d %lf\n", &number) == 1 && number == 2.5);
    assert(fgets(line, sizeof line, file) && strcmp(line, "rest\n") == 0);
    assert(setenv("NAME", line, 1) == 0 && strcmp(getenv("NAME"), line) == 0);
    return NULL;
}

/* Ends a thread at ever later calls inside the library. The library must go on serving others. */
void abandoned_in_libc(void) {
    FILE *file = tmpfile();
    struct stacklet_settings fixed = stacklet_get_defaults();
    fixed.check_only = true;
    fixed.first_segment = 0;
    stacklet_set_overflow_handler(remember);
    int places = 0;
    for (void *previous = NULL; join(start_with(fixed, use_libc, file)) == PTHREAD_CANCELED; previous = last.pc) {
        assert(last.cause == STACKLET_CHECK_ONLY);
        places += last.pc != previous;
        use_libc(file);
        fixed.first_segment += 64;
    }
    assert(places >= 3);
    fclose(file);
}

static void *room(void *unused) { return (void)unused, (void *)stacklet_remaining(); }

static void measure(void *usage) { *(struct stacklet_usage *)usage = stacklet_get_usage(); }

static void *go_deep_and_back(void *unused) {
    struct stacklet_usage deep;
    descend(DEEP, measure, &deep);
    struct stacklet_usage back = stacklet_get_usage();
    assert(deep.depth > DEEP * 4000 && deep.depth < DEEP * 5000 && deep.held >= deep.depth);
    assert(back.depth < 2000 && back.peak >= deep.depth && back.splits >= DEEP_SEGMENTS - 1);
    return unused;
}

void settings(void) {
    assert((size_t)stacklet_ensure(300000, room, NULL) > 299000);
    assert(join(start(go_deep_and_back, NULL)) == NULL);

    struct stacklet_settings usual = stacklet_get_defaults(), bad = usual, tight = with_budget(100000);
    pthread_t thread;
    char reason[80];
    bad.min_segment = 1;
    assert(stacklet_check_settings(&usual, NULL, 0) == 0);
    assert(stacklet_check_settings(&bad, reason, sizeof reason) == EINVAL && strstr(reason, "min_segment"));
    assert(stacklet_set_defaults(&bad) == EINVAL && stacklet_thread_create(&thread, &bad, room, NULL) == EINVAL);

    stacklet_set_overflow_handler(remember);
    assert(stacklet_set_defaults(&tight) == 0);
    assert(join(start(go_deep_and_back, NULL)) == PTHREAD_CANCELED);
    pthread_attr_t large;
    pthread_attr_init(&large);
    pthread_attr_setstacksize(&large, 1 << 20);
    assert(pthread_create(&thread, &large, go_deep_and_back, NULL) == 0 && join(thread) == NULL);
    assert(stacklet_set_defaults(&usual) == 0);

    extern const volatile size_t __stacklet_large_stack, __stacklet_argument_bytes;
    assert(stacklet_set_large_stack(1) == EINVAL && stacklet_set_argument_bytes(3) == EINVAL);
    assert(stacklet_set_large_stack(1 << 17) == 0 && __stacklet_large_stack == 1 << 17);
    assert(stacklet_set_argument_bytes(512) == 0 && __stacklet_argument_bytes == 512);
}

static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static _Atomic int arrived;
static int released;

static void *park_on_condition(void *unused) {
    pthread_mutex_lock(&mutex);
    arrived++;
    while (!released)
        pthread_cond_wait(&changed, &mutex);
    pthread_mutex_unlock(&mutex);
    return unused;
}

static void *park_on_mutex(void *unused) {
    arrived++;
    pthread_mutex_lock(&gate);
    pthread_mutex_unlock(&gate);
    return unused;
}

static void *park_on_join(void *other) {
    arrived++;
    pthread_join((pthread_t)other, NULL);
    return NULL;
}

void parked(void) {
    enum { EACH = 1000 };
    static pthread_t threads[3][EACH];
    Routine *ways[] = {park_on_condition, park_on_mutex, park_on_join};
    pthread_mutex_lock(&gate);
    for (int way = 0; way < 3; way++) {
        size_t segments = live(), bytes = mallinfo2().uordblks;
        for (int i = 0; i < EACH; i++)
            threads[way][i] = start(ways[way], ways[way] == park_on_join ? (void *)threads[0][i] : NULL);
        while (arrived < (way + 1) * EACH)
            sched_yield();
        usleep(1000);
        assert(live() == segments);
        bytes = (mallinfo2().uordblks - bytes) / EACH;
        fprintf(stderr, "%zu bytes a thread\n", bytes);
        assert(bytes > 0 && bytes <= 1024);
    }
    pthread_mutex_unlock(&gate);
    pthread_mutex_lock(&mutex);
    released = 1;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&mutex);
    for (int i = 0; i < EACH; i++)
        assert(join(threads[1][i]) == NULL && join(threads[2][i]) == NULL);
}

static int ascending(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

static void *idle(void *unused) { return unused; }

static void *without_memory(void *unused) {
    void **hoard = NULL;
    for (size_t size = 1 << 24; size >= 8; size /= 2)
        for (void **block; (block = malloc(size)); hoard = block)
            *block = hoard;
    assert(errno == ENOMEM);
    /* The heap may still have a few blocks of just a thread's size. */
    pthread_t threads[1000];
    int started = 0, error;
    while ((error = pthread_create(&threads[started], NULL, idle, NULL)) == 0)
        assert(++started < 1000);
    assert(error == EAGAIN);
    int numbers[101];
    for (int i = 0; i < 101; i++)
        numbers[i] = i * 37 % 101;
    qsort(numbers, 101, sizeof *numbers, ascending);
    for (int i = 0; i < 101; i++)
        assert(numbers[i] == i);
    assert(printf("%400s\n", "printed without memory") == 401);
    for (void **next; hoard; hoard = next)
        next = *hoard, free(hoard);
    while (started > 0)
        join(threads[--started]);
    return unused;
}

void exhaustion(void) {
    stacklet_ensure(64 << 10, without_memory, NULL);
    stacklet_set_overflow_handler(remember);
    assert(join(start(bottomless, NULL)) == PTHREAD_CANCELED && last.cause == STACKLET_NO_MEMORY);
}

static void farewell(void) { puts("exit handler"); }

static void *outlive(void *main_thread) {
    int *clean_ups = join((pthread_t)main_thread);
    usleep(10000);
    printf("main left after %d clean-ups\n", *clean_ups);
    return NULL;
}

void main_exits(void) {
    static int clean_ups;
    atexit(farewell);
    pthread_detach(start(outlive, (void *)pthread_self()));
    exit_deep(&clean_ups);
}
