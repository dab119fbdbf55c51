// Prints its own mappings. The guest's other tools are static, so nothing can be preloaded into them.
#include <stdio.h>

int main(void) {
    FILE *mappings = fopen("/proc/self/smaps", "r");
    for (int byte; mappings && (byte = getc(mappings)) != EOF;) putchar(byte);
    return mappings == NULL;
}
