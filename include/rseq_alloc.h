/* The control calls of rseq-alloc. Link with -lrseq_alloc.
 *
 * Any thread may make these calls at any time, but not from a signal handler. The allocation
 * functions themselves are declared by <stdlib.h>, <malloc.h> and <new>.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */

#ifndef RSEQ_ALLOC_H
#define RSEQ_ALLOC_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#ifdef __cplusplus
extern "C" {
#endif

/* C23's sized frees, for a libc that does not declare them yet. */
#if !defined(__GLIBC__) || __GLIBC__ == 2 && __GLIBC_MINOR__ < 43
void free_sized(void *block, size_t size);
void free_aligned_sized(void *block, size_t alignment, size_t size);
#endif

typedef enum { RSEQ_ALLOC_PER_CPU = 1, RSEQ_ALLOC_PER_THREAD = 2 } rseq_alloc_mode_t;

/* The mode in a Rust program that was built to forward to the system allocator. */
#define RSEQ_ALLOC_SYSTEM ((rseq_alloc_mode_t)0)

/* The front end in force. It is chosen once, at the first allocation. */
rseq_alloc_mode_t rseq_alloc_mode(void);

/* Where the heap's memory is. The fields before mapped_bytes add up to it. */
typedef struct {
    size_t in_use_bytes;         /* held by the program, rounded up to size classes or pages */
    size_t per_cpu_cache_bytes;  /* free in the CPUs' caches */
    size_t thread_cache_bytes;   /* free in the threads' caches */
    size_t transfer_cache_bytes; /* free in the transfer caches and the arenas' supplies of pages */
    size_t central_cache_bytes;  /* free in spans that also hold live objects */
    size_t free_bytes;           /* free in the page heap, and probably resident */
    size_t returned_bytes;       /* free in the page heap, and not resident */
    size_t mapped_bytes;         /* the heap's address space */
    size_t metadata_bytes;       /* the allocator's own records, outside the heap */
    size_t hard_limit_refusals;  /* allocations that the hard limit has made fail */
    size_t stranded_returned_bytes; /* the part of central_cache_bytes that is not resident */
    size_t lent_bytes;              /* blocks in spans that several sizes share */
} rseq_alloc_stats_t;

/* Pass sizeof *stats as the size: later versions may append fields. Gives the bytes filled. */
size_t rseq_alloc_stats(rseq_alloc_stats_t *stats, size_t size);

/* The statistics with figures for each size class and each CPU, as tables or as Prometheus text.
 * Pass the string to free(). The hard limit lets it through; NULL if the kernel has no memory. */
char *rseq_alloc_detailed_stats(void);
char *rseq_alloc_detailed_stats_prometheus(void);

/* Empties the cache of a logical CPU into the shared heap, and gives the bytes that it held:
 * 0 for an empty cache, for a CPU that does not exist, and in per-thread mode. */
size_t rseq_alloc_release_cpu_memory(int cpu);

/* Empties the calling thread's cache, and gives the bytes that it held: 0 in per-CPU mode. */
size_t rseq_alloc_release_thread_memory(void);

/* Empties every cache, and gives the bytes that went back to the kernel. */
size_t rseq_alloc_release_free_memory(void);

/* Gives the same block, or a new one with the same contents, usable size and alignment in a fuller
 * span; the old one is then freed. It never fails, and NULL gives NULL. A cache calls it on its
 * long-lived blocks, a few at a time, so that the pages which they pin can be freed. */
void *rseq_alloc_relocate(void *block);

/* Runs whatever upkeep has come due, and gives the bytes that went back to the kernel.
 * With RSEQ_ALLOC_UPKEEP=off, call it up to four times a second. */
size_t rseq_alloc_upkeep(void);

/* Bounds the free bytes in each CPU's cache. */
void rseq_alloc_set_max_per_cpu_cache_bytes(size_t bytes);

/* Sets the free bytes that all threads' caches share in per-thread mode. */
void rseq_alloc_set_max_total_thread_cache_bytes(size_t bytes);

/* Sets the heap size above which free memory goes back to the kernel at once; SIZE_MAX for none.
 * Here 0 means no bytes; in RSEQ_ALLOC_SOFT_LIMIT it means no limit. */
void rseq_alloc_set_soft_limit_bytes(size_t bytes);

/* Sets the heap size that allocation fails rather than pass; SIZE_MAX for none.
 * Here 0 means no bytes; in RSEQ_ALLOC_HARD_LIMIT it means no limit. */
void rseq_alloc_set_hard_limit_bytes(size_t bytes);

/* The share of the tightest limit, soft or hard, that is in use; 0 with no limit. It takes no lock. */
double rseq_alloc_pressure(void);

/* Accounts say who holds the memory. They need `install.sh --accounts`, or the `accounts` feature. */

/* A block belongs to the account that its thread had entered, and any thread's free is credited to that. */
typedef struct rseq_alloc_account rseq_alloc_account_t;

/* The first 200 bytes of the name are kept. NULL if it is not UTF-8, or the kernel has no memory. */
rseq_alloc_account_t *rseq_alloc_account_new(const char *name);

/* The same, for an account whose bytes also count for `parent` and its ancestors. It is over its limit when any
 * of them is. Statistics and profiles show it under the name of its top-level ancestor. */
rseq_alloc_account_t *rseq_alloc_account_child(const rseq_alloc_account_t *parent, const char *name);

/* Another handle to the calling thread's account, which must be freed too; NULL if it is in none. */
rseq_alloc_account_t *rseq_alloc_account_current(void);

/* Frees a handle. The account's blocks stay valid, and stay in the statistics. Once its last handle has gone,
 * threads that are still in it are charged no more. */
void rseq_alloc_account_free(rseq_alloc_account_t *account);

/* Charges what the calling thread allocates to the account, or with NULL to none. Entering nests: pass the
 * result to rseq_alloc_account_leave(), which puts back the account that the thread was in. */
uintptr_t rseq_alloc_account_enter(const rseq_alloc_account_t *account);
void rseq_alloc_account_leave(uintptr_t entered);

/* With 1, a thread that pthread_create() starts inside the account, or inside a descendant, runs in the account
 * for its whole life. The default is 0, since a shared pool would be charged to whoever started it. This needs
 * librseq_alloc.so and glibc, and otherwise prints one warning. */
void rseq_alloc_account_set_passes_to_threads(rseq_alloc_account_t *account, int passes);

/* Blocks over 8 KiB count exactly, and smaller ones by samples: the standard error is 2.8% at 20 MiB. */
size_t rseq_alloc_account_live_bytes(const rseq_alloc_account_t *account);
size_t rseq_alloc_account_peak_bytes(const rseq_alloc_account_t *account);

/* No allocation fails for an account's limit: the program asks. SIZE_MAX, the default, is none. */
void rseq_alloc_account_set_limit(rseq_alloc_account_t *account, size_t bytes);
int rseq_alloc_account_is_over_limit(const rseq_alloc_account_t *account);

/* Calls callback(argument) within milliseconds each time that the account or an ancestor passes its limit, if
 * one is over already, and for each further eighth of the limit. All callbacks run in turn on one thread of the
 * allocator's, never inside an allocation, and not in a forked child. NULL if that thread cannot be started. */
typedef struct rseq_alloc_over_limit_guard rseq_alloc_over_limit_guard_t;
rseq_alloc_over_limit_guard_t *rseq_alloc_account_on_over_limit(const rseq_alloc_account_t *account,
                                                                void (*callback)(void *), void *argument);

/* Waits for a call that is under way, unless that is the caller. No call starts afterwards. */
void rseq_alloc_over_limit_guard_free(rseq_alloc_over_limit_guard_t *guard);

/* All that the calling thread has allocated and freed, exactly, in usable sizes. */
uint64_t rseq_alloc_thread_allocated_bytes(void);
uint64_t rseq_alloc_thread_freed_bytes(void);

/* The heap profiler. librseq_alloc.so has it; a Rust program needs the `profiling` feature. */

/* Starts a run, with no samples, unless one is going on. Older blocks are not in its profiles. */
void rseq_alloc_profiling_start(void);

/* Ends the run. Its profiles stay as they are now until the next start. */
void rseq_alloc_profiling_stop(void);

/* While paused, the run takes no new samples. Those that it has stay until their blocks are freed. */
void rseq_alloc_profiling_pause(void);
void rseq_alloc_profiling_resume(void);

/* 1 while a run is going on, paused or not, begun by a call or by RSEQ_ALLOC_PROFILE; otherwise 0. */
int rseq_alloc_profiling_is_running(void);

/* Sets the mean bytes allocated between samples; 2 MiB by default. It may change during a run. */
void rseq_alloc_profiling_set_sample_bytes(size_t bytes);

/* Estimates of the memory that each call stack holds and has allocated. Only the call that frees
 * a profile takes NULL, and none gives it. The hard limit lets these calls through. If the kernel
 * has no memory for a profile, its figures are 0 and saving it fails with ENOMEM. */
typedef struct rseq_alloc_profile rseq_alloc_profile_t;

/* The blocks that are live now, or were when the run's heap was at its largest. */
rseq_alloc_profile_t *rseq_alloc_profiling_heap(void);
rseq_alloc_profile_t *rseq_alloc_profiling_peak(void);

/* A new profile of the window between two: what it allocated, and how the live heap changed. */
rseq_alloc_profile_t *rseq_alloc_profile_since(const rseq_alloc_profile_t *profile,
                                               const rseq_alloc_profile_t *earlier);

/* A copy whose flame graph has each account as a root. Like accounts, it needs their feature. */
rseq_alloc_profile_t *rseq_alloc_profile_split_by_account(const rseq_alloc_profile_t *profile);

/* The live bytes, negative for a window in which the heap shrank; and all bytes allocated. */
int64_t rseq_alloc_profile_live_bytes(const rseq_alloc_profile_t *profile);
int64_t rseq_alloc_profile_allocated_bytes(const rseq_alloc_profile_t *profile);

/* Writes a flame graph of the live bytes if the name ends in .svg, and otherwise gzipped pprof.
 * Gives 0, or -1 with errno set and the file left as it was: EEXIST if it is not a profile. */
int rseq_alloc_profile_save(const rseq_alloc_profile_t *profile, const char *path);

void rseq_alloc_profile_free(rseq_alloc_profile_t *profile);

#ifdef __cplusplus
}
#endif

#endif
