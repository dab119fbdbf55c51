// A program that replaces only the simplest new and delete. The other forms must reach them.

#include <link.h>
#include <unistd.h>

#include <atomic>
#include <new>
#include <thread>

#include "check.h"

static std::atomic<int> live;
static std::atomic<bool> started;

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

// Runs with the loader's lock held, as a forked child may find it for ever.
static int allocate_on_another_thread(dl_phdr_info *, size_t, void *thread) {
    started = true;
    static_cast<std::thread *>(thread)->join();
    return 1;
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

    alarm(30);
    std::thread other([] {
        while (!started) std::this_thread::yield();
        operator delete(operator new(8, std::nothrow));
    });
    dl_iterate_phdr(allocate_on_another_thread, &other);
}
