// Synthetic patterns on the C heap. Usage: patterns NAME SECONDS [turns]. Like a subject, it prints
// `result` and the time for each operation, or takes turns as catalog/src/turn.rs describes.

#include <pthread.h>
#include <spawn.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

extern char **environ;

// The writes are volatile, so the compiler can neither merge them nor remove the block.
static void *write_to(volatile char *block, size_t bytes) {
    if (!block) abort();
    for (size_t index = 0; index < bytes; index++) block[index] = (char)index;
    return (void *)block;
}

static void *written(size_t size, size_t bytes) {
    return write_to(malloc(size), bytes);
}

// Only the upper bits are good.
static uint64_t after(uint64_t random) {
    return random * 6364136223846793005u + 1442695040888963407u;
}

// Each step returns the number of blocks that it allocated.
static size_t batches(void) {
    static void *blocks[1600];
    size_t count = 0;
    for (size_t size = 16; size <= 64; size += 16) {
        for (size_t length = 25; length <= 1600; length *= 4) {
            for (size_t index = 0; index < length; index++) blocks[index] = written(size, size);
            for (size_t index = 0; index < length; index++) free(blocks[index]);
            count += length;
        }
    }
    return count;
}

// Replaces the blocks at the places that `choose` draws with those that `make` draws.
static inline __attribute__((always_inline)) size_t replace(size_t (*choose)(uint64_t), void *(*make)(uint64_t)) {
    enum { STEP = 10000 };
    static void *blocks[1 << 16];
    static uint64_t seed;
    uint64_t random = seed;
    for (size_t count = 0; count < STEP; count++) {
        random = after(random);
        size_t place = choose(random);
        free(blocks[place]);
        blocks[place] = write_to(make(random), 1);
    }
    seed = random;
    return STEP;
}

static size_t any_of_1024(uint64_t random) { return (random >> 32) % 1024; }
// Each halving of the table is as likely as the whole, so low places are hot.
static size_t mostly_low(uint64_t random) { return (uint16_t)(random >> 32) >> (random >> 28) % 16; }

static void *plain(uint64_t random) { return malloc(8 + (random >> 57)); }
static void *zeroed(uint64_t random) { return calloc(1, 8 + (random >> 55)); }
// Up to 1 KiB, with each doubling half as likely as the one below it.
static void *mostly_small(uint64_t random) {
    size_t ceiling = 16 << __builtin_ctzll(random >> 48 | 1 << 6);
    return malloc(ceiling - (random >> 55) % (ceiling / 2));
}
static void *aligned(uint64_t random) {
    void *block;
    return posix_memalign(&block, 32 << (random >> 53) % 4, 8 + (random >> 55)) ? NULL : block;
}

static size_t replace_plain(void) { return replace(any_of_1024, plain); }
static size_t replace_skewed(void) { return replace(mostly_low, mostly_small); }
static size_t replace_zeroed(void) { return replace(any_of_1024, zeroed); }
static size_t replace_aligned(void) { return replace(any_of_1024, aligned); }

enum { BATCH = 200, BATCHES = 200, SHELVES = 16 };

static void free_batch(void **batch) {
    for (size_t index = 0; batch && index < BATCH; index++) free(batch[index]);
    free(batch);
}

// Each batch displaces an older one, from the thread's own shelves or from those of both threads.
static void cross(size_t thread) {
    static _Atomic(void **) shelves[3][SHELVES];
    static uint64_t seeds[2] = {1, 2};
    uint64_t random = seeds[thread];
    for (size_t count = 0; count < BATCHES; count++) {
        void **batch = written(BATCH * sizeof *batch, 0);
        for (size_t index = 0; index < BATCH; index++) {
            random = after(random);
            batch[index] = written(8 + ((random >> 50) >> (random >> 40) % 8), 1);
        }
        free_batch(atomic_exchange(&shelves[count % 4 ? 2 : thread][(random >> 32) % SHELVES], batch));
    }
    seeds[thread] = random;
}

static pthread_barrier_t both_threads;

static void *cross_when_told(void *unused) {
    for (;;) {
        pthread_barrier_wait(&both_threads);
        cross(1);
        pthread_barrier_wait(&both_threads);
    }
    return unused;
}

static size_t crossed(void) {
    static int started;
    if (!started) {
        pthread_t second;
        pthread_barrier_init(&both_threads, NULL, 2);
        if (pthread_create(&second, NULL, cross_when_told, NULL)) abort();
        started = 1;
    }
    pthread_barrier_wait(&both_threads);
    cross(0);
    pthread_barrier_wait(&both_threads);
    return 2 * BATCHES * BATCH;
}

// A natural number, with its lowest digit first.
struct number {
    size_t length;
    uint32_t digits[];
};

static struct number *number_of(size_t length) {
    struct number *number = written(sizeof *number + length * sizeof *number->digits, 0);
    number->length = length;
    return number;
}

// a + factor * b, where b is at least as long as a.
static __attribute__((noinline)) struct number *add_multiple(struct number *a, uint16_t factor, struct number *b) {
    struct number *sum = number_of(b->length + 1);
    uint64_t carry = 0;
    for (size_t index = 0; index < b->length; index++, carry >>= 32) {
        carry += (index < a->length ? a->digits[index] : 0) + (uint64_t)factor * b->digits[index];
        sum->digits[index] = (uint32_t)carry;
    }
    sum->digits[b->length] = (uint32_t)carry;
    sum->length -= !carry;
    return sum;
}

// The numerators of continued fractions, up to ten digits. Each fraction's last is kept for a while.
static size_t bignums(void) {
    static struct number *results[256];
    static uint64_t random;
    size_t count = 0;
    for (size_t fraction = 0; fraction < 256; fraction++) {
        struct number *older = number_of(0), *newer = number_of(1);
        newer->digits[0] = 1;
        for (count += 2; newer->length < 2 + fraction % 9; count++) {
            random = after(random);
            struct number *next = add_multiple(older, 1 + (random >> 56), newer);
            free(older);
            older = newer;
            newer = next;
        }
        free(older);
        size_t place = random >> 56;
        free(results[place]);
        results[place] = newer;
    }
    return count;
}

// All that a short program does: 16 KiB in each of nine sizes.
static int live_briefly(void) {
    static void *blocks[1024];
    for (size_t size = 16; size <= 4096; size *= 2) {
        for (size_t index = 0; index < 16384 / size; index++) blocks[index] = written(size, 8);
        for (size_t index = 0; index < 16384 / size; index++) free(blocks[index]);
    }
    return 0;
}

static size_t short_program(void) {
    pid_t child;
    int status;
    if (posix_spawn(&child, "/proc/self/exe", NULL, NULL, (char *[]){"patterns", "brief", NULL}, environ)) abort();
    if (waitpid(child, &status, 0) != child || status != 0) abort();
    return 1;
}

static double wall_nanos(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

static struct rusage usage_of(int who) {
    struct rusage usage;
    if (getrusage(who, &usage)) abort();
    return usage;
}

static double children_nanos(void) {
    struct rusage usage = usage_of(RUSAGE_CHILDREN);
    return (usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) * 1e9 + (usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) * 1e3;
}

static const struct pattern {
    const char *name;
    size_t (*step)(void);
    double (*nanos)(void);
    double nanos_per_unit;
} PATTERNS[] = {
    {"c-batches", batches, wall_nanos, 1},
    {"c-small", replace_plain, wall_nanos, 1},
    {"c-skewed", replace_skewed, wall_nanos, 1},
    {"c-crossed", crossed, wall_nanos, 1},
    {"c-bignum", bignums, wall_nanos, 1},
    {"c-calloc", replace_zeroed, wall_nanos, 1},
    {"c-memalign", replace_aligned, wall_nanos, 1},
    {"short-program", short_program, children_nanos, 1e3},
};

static double nanos_each(const struct pattern *pattern, double seconds) {
    double start = pattern->nanos(), elapsed;
    size_t operations = 0;
    do {
        operations += pattern->step();
        elapsed = pattern->nanos() - start;
    } while (elapsed < seconds * 1e9);
    return elapsed / operations;
}

static void take_turns(const struct pattern *pattern, double seconds) {
    long faults_before = 0;
    for (char request; read(STDIN_FILENO, &request, 1) == 1;) {
        double nanos = nanos_each(pattern, seconds);
        struct rusage usage = usage_of(RUSAGE_SELF);
        long faults = usage.ru_minflt + usage.ru_majflt;
        double turn[2] = {nanos, faults - faults_before};
        if (write(STDIN_FILENO, turn, sizeof turn) != sizeof turn) abort();
        faults_before = faults;
    }
}

int main(int argc, char **argv) {
    if (argc == 2 && strcmp(argv[1], "brief") == 0) return live_briefly();
    for (size_t index = 0; argc >= 3 && index < sizeof PATTERNS / sizeof *PATTERNS; index++) {
        const struct pattern *pattern = &PATTERNS[index];
        if (strcmp(argv[1], pattern->name) != 0) continue;
        if (argc > 3 && strcmp(argv[3], "turns") == 0) {
            take_turns(pattern, atof(argv[2]));
        } else {
            printf("result %f\n", nanos_each(pattern, atof(argv[2])) / pattern->nanos_per_unit);
        }
        return 0;
    }
    fputs("usage: patterns NAME SECONDS [turns]\n", stderr);
    return 2;
}
