// Keeps one large block, allocated below each kind of frame that GCC makes.
#include <stdlib.h>

#define OWN_FRAME __attribute__((noipa))

void *volatile kept;

OWN_FRAME void touch(volatile char *bytes) { *bytes = 1; }

OWN_FRAME void allocate(void) {
    kept = malloc(64 << 20);
    touch(kept);
}

OWN_FRAME void large_frame(void) {
    char bytes[70000];
    allocate();
    touch(bytes);
}

OWN_FRAME void sized_at_run_time(int length) {
    char bytes[length];
    large_frame();
    touch(bytes);
}

OWN_FRAME void small_frame(void) {
    char bytes[400];
    sized_at_run_time(1000);
    touch(bytes);
}

int main(void) {
    small_frame();
    return kept == NULL;
}
