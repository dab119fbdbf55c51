/* The header's calls and glibc's, from a C program linked with -lrseq_alloc. */

#define _GNU_SOURCE
#include <errno.h>
#include <malloc.h>
#include <rseq_alloc.h>
#include <sched.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

#include "check.h"

enum { MIB = 1 << 20 };

void *__libc_malloc(size_t size);

static rseq_alloc_stats_t stats(void) {
    rseq_alloc_stats_t now;
    CHECK(rseq_alloc_stats(&now, sizeof now) == sizeof now);
    CHECK(now.in_use_bytes + now.per_cpu_cache_bytes + now.thread_cache_bytes + now.transfer_cache_bytes +
              now.central_cache_bytes + now.free_bytes + now.returned_bytes == now.mapped_bytes);
    return now;
}

static void fill_caches(void) {
    void *blocks[1000];
    for (int round = 0; round < 20; round++) {
        for (int i = 0; i < 1000; i++) blocks[i] = malloc(1024);
        for (int i = 0; i < 1000; i++) free_sized(blocks[i], 1024);
    }
}

static void caches_drain_and_obey_their_bounds(void) {
    int per_cpu = strcmp(getenv("RSEQ_ALLOC_MODE"), "percpu") == 0, cpu = sched_getcpu();
    cpu_set_t only;
    CPU_ZERO(&only);
    CPU_SET(cpu, &only);
    CHECK(sched_setaffinity(0, sizeof only, &only) == 0);
    CHECK(rseq_alloc_mode() == (per_cpu ? RSEQ_ALLOC_PER_CPU : RSEQ_ALLOC_PER_THREAD));

    fill_caches();
    CHECK((stats().per_cpu_cache_bytes > 0) == per_cpu && (stats().thread_cache_bytes > 0) == !per_cpu);
    CHECK(rseq_alloc_release_cpu_memory(-1) == 0);
    CHECK((rseq_alloc_release_cpu_memory(cpu) > 0) == per_cpu);
    CHECK((rseq_alloc_release_thread_memory() > 0) == !per_cpu);

    rseq_alloc_set_max_per_cpu_cache_bytes(128 << 10);
    rseq_alloc_set_max_total_thread_cache_bytes(128 << 10);
    fill_caches();
    CHECK(stats().per_cpu_cache_bytes + stats().thread_cache_bytes < 160 << 10);
}

static void use_and_free(size_t size) { free(memset(malloc(size), 1, size)); }

static void memory_goes_back(void) {
    use_and_free(MIB);
    CHECK(rseq_alloc_release_free_memory() >= MIB);
    use_and_free(MIB);
    CHECK(malloc_trim(0) == 1 && malloc_trim(0) == 0);

    use_and_free(4 * MIB);
    for (int ticks = 0; rseq_alloc_upkeep() == 0; ticks++) {
        CHECK(ticks < 40);
        usleep(260000);
    }
}

static void limits_apply(void) {
    rseq_alloc_set_soft_limit_bytes(MIB);
    use_and_free(8 * MIB);
    CHECK(stats().free_bytes <= MIB);
    rseq_alloc_set_soft_limit_bytes(SIZE_MAX);

    rseq_alloc_set_hard_limit_bytes(4 * MIB);
    CHECK(malloc(8 * MIB) == NULL && errno == ENOMEM && stats().hard_limit_refusals == 1);
    void *quarter = malloc(MIB);
    CHECK(quarter && rseq_alloc_pressure() >= 0.25 && rseq_alloc_pressure() < 0.5);
    free(quarter);
    rseq_alloc_set_hard_limit_bytes(SIZE_MAX);
    use_and_free(8 * MIB);
}

static void sized_frees_take_any_block(void) {
    size_t before = stats().in_use_bytes;
    for (int i = 0; i < 1000; i++) {
        free_sized(realloc(malloc(1000), 600), 600);
        free_aligned_sized(aligned_alloc(65536, 100), 65536, 100);
        free(__libc_malloc(100));
    }
    free_sized(NULL, 8);
    CHECK(stats().in_use_bytes == before);
}

static void reports_agree(void) {
    char *report, *block = malloc(3 * MIB);
    size_t length, first_field[2] = {0, 7};
    struct mallinfo2 info = mallinfo2();
    CHECK(info.uordblks == stats().in_use_bytes && info.uordblks >= 3 * MIB);
    CHECK(info.arena == info.uordblks + info.fordblks && mallinfo().uordblks == (int)info.uordblks);

    CHECK(rseq_alloc_stats((rseq_alloc_stats_t *)first_field, sizeof(size_t)) == sizeof(size_t));
    CHECK(first_field[0] == info.uordblks && first_field[1] == 7);

    FILE *stream = open_memstream(&report, &length);
    CHECK(malloc_info(1, stream) == -1 && errno == EINVAL && malloc_info(0, stream) == 0);
    CHECK(fclose(stream) == 0 && strstr(report, "<system type=\"current\" size=") && strstr(report, "</malloc>"));
    CHECK(mallopt(M_ARENA_MAX, 1) == 1 && mallopt(M_PERTURB, 1) == 0);
    free(block);

    char *tables = rseq_alloc_detailed_stats(), *metrics = rseq_alloc_detailed_stats_prometheus();
    CHECK(strstr(tables, "in use") && strstr(metrics, "\nrseq_alloc_mapped_bytes "));
    CHECK(metrics[strlen(metrics) - 1] == '\n');
    free(tables);
    free(metrics);
}

int main(void) {
    caches_drain_and_obey_their_bounds();
    memory_goes_back();
    limits_apply();
    sized_frees_take_any_block();
    reports_agree();
    /* The script requires this table, and turns off the one at exit. */
    malloc_stats();
}
