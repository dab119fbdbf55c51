// A program that replaces only the simplest new and delete. The other forms must reach them.

#include <new>

#include "check.h"

static int live;

void *operator new(size_t size) {
    char *block = static_cast<char *>(malloc(size + 64));
    if (!block) throw std::bad_alloc();
    live++;
    return block + 64;
}

void operator delete(void *block) noexcept {
    live--;
    free(static_cast<char *>(block) - 64);
}

int main() {
    void *blocks[] = {operator new(8), operator new[](8), operator new(8, std::nothrow),
                      operator new[](8, std::nothrow)};
    CHECK(live == 4);
    operator delete(blocks[0], 8);
    operator delete[](blocks[1], 8);
    operator delete(blocks[2], std::nothrow);
    operator delete[](blocks[3]);
    CHECK(live == 0 && !operator new[](size_t{1} << 60, std::nothrow));
}
