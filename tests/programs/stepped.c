/* One allocation from a warm cache, for a debugger to step through. */

#include <malloc.h>

#include "check.h"

static void *stepped(void) { return malloc(100); }

int main(void) {
    for (int i = 0; i < 10; i++) free(malloc(100));
    void *first = stepped(), *second = malloc(100);
    CHECK(first != second && malloc_usable_size(first) == 112);
}
