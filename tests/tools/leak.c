/* A program that knows nothing of the allocator. It leaks in three ways, and churns in a fourth.
 * For each leak it prints the function, the blocks and the bytes that a profile should show. */

#include <stdio.h>
#include <stdlib.h>

#define OWN_FRAME __attribute__((noipa))

static void *volatile last;

OWN_FRAME static void leak_small(size_t size) { last = malloc(size); }

OWN_FRAME static void leak_large(size_t size) { last = calloc(1, size); }

OWN_FRAME static void leak_reallocated(size_t size) {
    last = NULL;
    for (size_t step = 1; step <= 10; step++) last = realloc(last, size * step / 10);
}

OWN_FRAME static void churn(size_t size) {
    last = malloc(size);
    free(last);
}

#define LEAK(function, blocks, size)                           \
    do {                                                       \
        for (long i = 0; i < blocks; i++) function(size);      \
        printf(#function " %ld %ld\n", blocks, blocks * size); \
    } while (0)

int main(void) {
    LEAK(leak_small, 4000000L, 64);
    LEAK(leak_large, 400L, 300000);
    LEAK(leak_reallocated, 4000L, 20000);
    for (int i = 0; i < 100000; i++) churn(10000);
}
