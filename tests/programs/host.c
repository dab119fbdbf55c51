/* A C program that has no C++ runtime until it opens the library named by its argument. */

#include <dlfcn.h>

#include "check.h"

int main(int count, char **arguments) {
    CHECK(count == 2 && !dlopen("libstdc++.so.6", RTLD_NOW | RTLD_NOLOAD));
    void *library = dlopen(arguments[1], RTLD_NOW | RTLD_LOCAL);
    CHECK(library);
    ((void (*)(void))dlsym(library, "check_operators"))();
}
