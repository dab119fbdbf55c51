/* Accounts from C and its threads, in a program that is built against `install.sh --accounts`. */

#include <malloc.h>
#include <pthread.h>
#include <rseq_alloc.h>
#include <semaphore.h>
#include <string.h>
#include <sys/auxv.h>

#include "../programs/check.h"

enum { MIB = 1 << 20, SMALL_BLOCKS = 200 * 1024 };

static void *small[SMALL_BLOCKS];

static void *free_elsewhere(void *block) {
    uint64_t before = rseq_alloc_thread_freed_bytes(), size = malloc_usable_size(block);
    free(block);
    CHECK(rseq_alloc_thread_freed_bytes() == before + size);
    return NULL;
}

static void entering_nests_and_any_thread_frees(rseq_alloc_account_t *outer, rseq_alloc_account_t *inner) {
    uintptr_t entered = rseq_alloc_account_enter(outer), nested = rseq_alloc_account_enter(inner);
    void *first = calloc(1, MIB);
    uintptr_t suspended = rseq_alloc_account_enter(NULL);
    free(malloc(8 * MIB));
    rseq_alloc_account_leave(suspended);
    rseq_alloc_account_leave(nested);
    void *second = aligned_alloc(MIB, 2 * MIB);
    rseq_alloc_account_leave(entered);
    first = realloc(first, 4 * MIB);
    CHECK(rseq_alloc_account_live_bytes(inner) == 4 * MIB && rseq_alloc_account_live_bytes(outer) == 2 * MIB);

    rseq_alloc_account_set_limit(inner, 3 * MIB);
    CHECK(rseq_alloc_account_is_over_limit(inner) && !rseq_alloc_account_is_over_limit(outer));
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, free_elsewhere, first) == 0 && pthread_join(thread, NULL) == 0);
    CHECK(!rseq_alloc_account_is_over_limit(inner) && rseq_alloc_account_peak_bytes(inner) == 4 * MIB);
    free(second);
}

static void small_blocks_are_counted(rseq_alloc_account_t *account) {
    uint64_t allocated = rseq_alloc_thread_allocated_bytes(), freed = rseq_alloc_thread_freed_bytes();
    uintptr_t entered = rseq_alloc_account_enter(account);
    for (int i = 0; i < SMALL_BLOCKS; i++) small[i] = realloc(malloc(10), 250);
    rseq_alloc_account_leave(entered);
    CHECK(rseq_alloc_thread_allocated_bytes() - allocated == SMALL_BLOCKS * (16 + 256));
    CHECK(labs((long)rseq_alloc_account_live_bytes(account) - 50 * MIB) < 5 * MIB);
    for (int i = 0; i < SMALL_BLOCKS; i++) free(small[i]);
    CHECK(rseq_alloc_thread_freed_bytes() - freed == SMALL_BLOCKS * (16 + 256));
    CHECK(rseq_alloc_account_live_bytes(account) == 0);
}

static void post(void *semaphore) { sem_post(semaphore); }

static void a_query_counts_for_its_tenant_and_hears_of_its_limit(void) {
    rseq_alloc_account_t *tenant = rseq_alloc_account_new("acme"), *query = rseq_alloc_account_child(tenant, "q");
    sem_t passed;
    sem_init(&passed, 0, 0);
    rseq_alloc_account_set_limit(tenant, MIB);
    rseq_alloc_over_limit_guard_t *guard = rseq_alloc_account_on_over_limit(query, post, &passed);
    void *pooled = malloc(MIB);
    CHECK(guard != NULL && rseq_alloc_account_current() == NULL);
    uintptr_t entered = rseq_alloc_account_enter(query);
    rseq_alloc_account_t *current = rseq_alloc_account_current();
    pooled = realloc(pooled, 2 * MIB);
    CHECK(sem_wait(&passed) == 0 && rseq_alloc_account_is_over_limit(query));
    rseq_alloc_account_leave(entered);
    rseq_alloc_over_limit_guard_free(guard);
    rseq_alloc_account_free(query);
    CHECK(rseq_alloc_account_live_bytes(tenant) == 2 * MIB && rseq_alloc_account_live_bytes(current) == 2 * MIB);
    free(pooled);
    rseq_alloc_account_free(current);
    rseq_alloc_account_free(tenant);
}

static void *allocate_and_exit(void *unused) { pthread_exit(malloc(8 * MIB)); }

static void an_account_passes_to_a_new_thread(void) {
    rseq_alloc_account_t *library = rseq_alloc_account_new("library");
    rseq_alloc_account_set_passes_to_threads(library, 1);
    uintptr_t entered = rseq_alloc_account_enter(library);
    pthread_t thread;
    void *block;
    CHECK(pthread_create(&thread, NULL, allocate_and_exit, NULL) == 0 && pthread_join(thread, &block) == 0);
    rseq_alloc_account_leave(entered);
    CHECK(rseq_alloc_account_live_bytes(library) / MIB == 8);
    free(block);
    rseq_alloc_account_free(library);
}

int main(void) {
    CHECK(rseq_alloc_account_new("\xff") == NULL);
    rseq_alloc_account_t *outer = rseq_alloc_account_new("outer"), *inner = rseq_alloc_account_new("inner");
    entering_nests_and_any_thread_frees(outer, inner);
    small_blocks_are_counted(outer);
    a_query_counts_for_its_tenant_and_hears_of_its_limit();
    int has_loader = getauxval(AT_BASE) != 0;
    if (has_loader) an_account_passes_to_a_new_thread();

    rseq_alloc_profiling_start();
    uintptr_t entered = rseq_alloc_account_enter(inner);
    small[0] = malloc(64 * MIB);
    rseq_alloc_account_leave(entered);
    rseq_alloc_account_free(inner);
    rseq_alloc_account_free(NULL);
    CHECK(strstr(rseq_alloc_detailed_stats_prometheus(), "live_bytes{account=\"inner\"} 67108864\n"));
    rseq_alloc_profile_t *split = rseq_alloc_profile_split_by_account(rseq_alloc_profiling_heap());
    CHECK(rseq_alloc_profile_save(split, "accounts.svg") == 0);
}
