/* A program that is built against the installed library. Its leak comes from inside libc, so it shows
 * that libc's own allocations reach the allocator too. */

#include <pthread.h>
#include <rseq_alloc.h>
#include <stdio.h>
#include <string.h>

static char *volatile kept;

static void *leak_strings(void *text) {
    for (int count = 0; count < 50000; count++) kept = strdup(text);
    return NULL;
}

int main(void) {
    static char text[1000];
    memset(text, 'x', sizeof text - 1);
    pthread_t thread;
    if (pthread_create(&thread, NULL, leak_strings, text) != 0 || pthread_join(thread, NULL) != 0) return 1;

    rseq_alloc_stats_t stats;
    rseq_alloc_stats(&stats, sizeof stats);
    char *metrics = rseq_alloc_detailed_stats_prometheus();
    if (stats.in_use_bytes < 50000 * sizeof text || !strstr(metrics, "\nrseq_alloc_mapped_bytes ")) return 1;
    free(metrics);
    puts(rseq_alloc_mode() == RSEQ_ALLOC_PER_CPU ? "percpu" : "perthread");
    return 0;
}
