/* A use after free, for guarded sampling to report. */

#include <stdlib.h>

static char *volatile block;

__attribute__((noinline)) static void make(void) { block = malloc(48); }

__attribute__((noinline)) static void discard(void) {
    free(block);
    __asm__ volatile("" ::: "memory"); /* Keeps this frame from becoming a jump. */
}

int main(void) {
    for (int i = 0; i < 100000; i++) {
        make();
        discard();
        block[8] = 1;
    }
}
