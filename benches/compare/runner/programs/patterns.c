// Synthetic patterns on malloc and free. Usage: patterns NAME SECONDS. Like a subject, it prints
// `result` and the nanoseconds for each block.

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

// The writes are volatile, so the compiler can neither merge them nor remove the block.
static void *written(size_t size, size_t bytes) {
    volatile char *block = malloc(size);
    if (!block) abort();
    for (size_t index = 0; index < bytes; index++) block[index] = (char)index;
    return (void *)block;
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

static size_t replacements(void) {
    enum { LIVE = 1024, STEP = 10000 };
    static void *blocks[LIVE];
    static uint64_t seed;
    uint64_t random = seed;
    for (size_t count = 0; count < STEP; count++) {
        random = random * 6364136223846793005u + 1442695040888963407u;
        size_t place = (random >> 32) % LIVE;
        free(blocks[place]);
        blocks[place] = written(8 + (random >> 57), 1);
    }
    seed = random;
    return STEP;
}

static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    size_t (*step)(void) = NULL;
    if (argc == 3 && strcmp(argv[1], "c-batches") == 0) step = batches;
    if (argc == 3 && strcmp(argv[1], "c-small") == 0) step = replacements;
    if (!step) {
        fputs("usage: patterns c-batches|c-small SECONDS\n", stderr);
        return 2;
    }
    double length = atof(argv[2]), start = seconds_now(), elapsed;
    size_t blocks = 0;
    do {
        blocks += step();
        elapsed = seconds_now() - start;
    } while (elapsed < length);
    printf("result %f\n", elapsed * 1e9 / blocks);
    return 0;
}
