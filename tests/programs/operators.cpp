// Every form of new and delete. Built as a program, and as a library for host.c to open.

#include <malloc.h>

#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <new>
#include <vector>

#include "check.h"

namespace {

volatile size_t impossible = SIZE_MAX - 1;
constexpr std::align_val_t wide{256};
int handler_calls;

void *used(void *block, size_t size, size_t align = 16) {
    CHECK(block && reinterpret_cast<uintptr_t>(block) % align == 0 && malloc_usable_size(block) >= size);
    return memset(block, 1, size);
}

void every_form_frees_what_it_should(size_t n, size_t align) {
    std::align_val_t a{align};
    size_t before = mallinfo2().uordblks;
    operator delete(used(operator new(n), n));
    operator delete[](used(operator new[](n), n));
    operator delete(used(operator new(n), n), n);
    operator delete[](used(operator new[](n), n), n);
    operator delete(used(operator new(n, std::nothrow), n), std::nothrow);
    operator delete[](used(operator new[](n, std::nothrow), n), std::nothrow);
    operator delete(used(operator new(n, a), n, align), a);
    operator delete[](used(operator new[](n, a), n, align), a);
    operator delete(used(operator new(n, a), n, align), n, a);
    operator delete[](used(operator new[](n, a), n, align), n, a);
    operator delete(used(operator new(n, a, std::nothrow), n, align), a, std::nothrow);
    operator delete[](used(operator new[](n, a, std::nothrow), n, align), a, std::nothrow);
    operator delete(nullptr, n);
    operator delete[](nullptr, n, a);
    CHECK(mallinfo2().uordblks == before);
}

template <class Call> bool throws(Call call) {
    try {
        call();
    } catch (const std::bad_alloc &) {
        return true;
    }
    return false;
}

// Each of the eight forms fails after `calls` calls of the handler.
void every_form_fails(std::new_handler handler, int calls) {
    auto check = [=](auto fails) {
        handler_calls = 0;
        std::set_new_handler(handler);
        CHECK(fails() && handler_calls == calls);
    };
    check([] { return throws([] { return operator new(impossible); }); });
    check([] { return throws([] { return operator new[](impossible); }); });
    check([] { return throws([] { return operator new(impossible, wide); }); });
    check([] { return throws([] { return operator new[](impossible, wide); }); });
    check([] { return !operator new(impossible, std::nothrow); });
    check([] { return !operator new[](impossible, std::nothrow); });
    check([] { return !operator new(impossible, wide, std::nothrow); });
    check([] { return !operator new[](impossible, wide, std::nothrow); });
}

// Fills the heap to its hard limit, so that finding the runtime gets no memory either.
void a_handler_that_frees_lets_new_succeed() {
    static void *reserve = malloc(8 << 20);
    // glibc allocates a late runtime's thread-local storage at a thread's first throw, or aborts.
    CHECK(throws([] { throw std::bad_alloc(); }));
    void *last = nullptr;
    for (size_t size = 1 << 20; size >= 16; size /= 2) {
        while (void *block = malloc(size)) last = &(*static_cast<void **>(block) = last);
    }
    std::set_new_handler(nullptr);
    CHECK(throws([] { return operator new(4 << 20); }));
    std::set_new_handler([] {
        free(reserve);
        std::set_new_handler(nullptr);
    });
    operator delete(used(operator new(4 << 20), 4 << 20));
    while (void *block = last) {
        last = *static_cast<void **>(block);
        free(block);
    }
}

}  // namespace

extern "C" void check_operators() {
    CHECK(getenv("RSEQ_ALLOC_HARD_LIMIT"));
    a_handler_that_frees_lets_new_succeed();
    for (size_t size : {0, 1, 24, 1000, 9000, 262144, 262145}) {
        for (size_t align : {1, 8, 64, 4096, 65536}) every_form_frees_what_it_should(size, align);
    }
    CHECK(throws([] { return std::vector<char>(impossible / 4); }));
    every_form_fails(nullptr, 0);
    every_form_fails([] { std::set_new_handler(++handler_calls < 3 ? std::get_new_handler() : nullptr); }, 3);
    every_form_fails([] { handler_calls++, throw std::bad_alloc(); }, 1);
}

int main() { check_operators(); }
