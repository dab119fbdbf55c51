/* The header's profiling calls, from a C program linked with -lrseq_alloc. */

#include <errno.h>
#include <rseq_alloc.h>

#include "../programs/check.h"

enum { MIB = 1 << 20 };

static void *volatile last;

__attribute__((noinline)) static void before_window(void) { last = malloc(30 * MIB); }

__attribute__((noinline)) static void in_window(void) { last = malloc(10 * MIB); }

/* Starting the upkeep thread makes libc allocate a little, which may be sampled too. */
static int near(int64_t estimate, int64_t truth) { return llabs(estimate - truth) < MIB / 32; }

int main(void) {
    CHECK(!rseq_alloc_profiling_is_running());
    rseq_alloc_profiling_set_sample_bytes(4096);
    rseq_alloc_profiling_start();
    CHECK(rseq_alloc_profiling_is_running());

    before_window();
    void *older = last;
    rseq_alloc_profile_t *earlier = rseq_alloc_profiling_heap();
    in_window();
    rseq_alloc_profiling_pause();
    before_window();
    free(older);
    rseq_alloc_profiling_resume();
    rseq_alloc_profiling_stop();
    CHECK(!rseq_alloc_profiling_is_running());

    rseq_alloc_profile_t *heap = rseq_alloc_profiling_heap(), *peak = rseq_alloc_profiling_peak();
    rseq_alloc_profile_t *window = rseq_alloc_profile_since(heap, earlier);
    CHECK(near(rseq_alloc_profile_live_bytes(heap), 10 * MIB));
    CHECK(near(rseq_alloc_profile_live_bytes(peak), 40 * MIB));
    CHECK(near(rseq_alloc_profile_live_bytes(window), -20 * MIB));
    CHECK(near(rseq_alloc_profile_allocated_bytes(window), 10 * MIB));

    CHECK(rseq_alloc_profile_save(heap, "heap.svg") == 0);
    CHECK(rseq_alloc_profile_save(peak, "peak.pb.gz") == 0);
    CHECK(rseq_alloc_profile_save(window, "window.pb.gz") == 0);
    CHECK(rseq_alloc_profile_save(heap, "missing/heap.pb.gz") == -1 && errno == ENOENT);
    CHECK(rseq_alloc_profile_save(heap, ".") == -1 && errno == EINVAL);

    rseq_alloc_profile_t *all[] = {earlier, heap, peak, window, NULL};
    for (int i = 0; i < 5; i++) rseq_alloc_profile_free(all[i]);
}
