#define _GNU_SOURCE
#include "search/disk_watch.h"

#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#if !defined(RUSAGE_THREAD)
#define RUSAGE_THREAD RUSAGE_SELF
#endif

enum { COLD_BYTES = 1 << 16 };
#define QUICK_SECONDS 5e-4 /* a query that waited for so many bytes takes longer */

static atomic_bool is_cold;

static long newly_read(void) {
    static _Thread_local long before;
    struct rusage usage;
    if (getrusage(RUSAGE_THREAD, &usage)) return 0;
    /* Not every system counts blocks, and an prefetched page causes no major fault. */
    long blocks = 512 * usage.ru_inblock, faults = 4096 * usage.ru_majflt, earlier = before;
    before = blocks > faults ? blocks : faults;
    return before - earlier;
}

static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

void disk_look(void) {
    if (newly_read() >= COLD_BYTES) is_cold = true;
}

DiskWatch disk_begin_query(void) {
    DiskWatch watch = {is_cold, seconds_now()};
    if (watch.prefetches) newly_read(); /* what the program reads between queries must not keep this going */
    return watch;
}

void disk_end_query(DiskWatch watch) {
    if (watch.prefetches)
        is_cold = newly_read() >= COLD_BYTES;
    else if (seconds_now() - watch.started > QUICK_SECONDS)
        disk_look();
}

void disk_read_ahead(Span mapped) {
    size_t before = (uintptr_t)mapped.data % (size_t)sysconf(_SC_PAGESIZE);
    posix_madvise((void *)(mapped.data - before), before + mapped.size, POSIX_MADV_WILLNEED);
}
