#define _GNU_SOURCE
#include "search/disk_watch.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#if !defined(RUSAGE_THREAD)
#define RUSAGE_THREAD RUSAGE_SELF
#endif

enum { COLD_FAULTS = 2, COLD_BYTES = 1 << 15 };
#define LOOK_SECONDS 2e-4 /* about what those faults take on a fast disk */

double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static DiskWatch look(void) {
    struct rusage usage = {0};
    getrusage(RUSAGE_THREAD, &usage);
    /* Not every system counts blocks, and a prefetched page causes no major fault. */
    long bytes = usage.ru_inblock ? 512 * usage.ru_inblock : 4096 * usage.ru_majflt;
    return (DiskWatch){.has_looked = true, .faults = usage.ru_majflt, .bytes = bytes};
}

DiskWatch disk_watch(bool was_cold) {
    DiskWatch watch = was_cold ? look() : (DiskWatch){.next_look = seconds_now() + LOOK_SECONDS};
    watch.is_cold = was_cold;
    return watch;
}

bool disk_is_cold(DiskWatch *watch) {
    if (watch->is_cold) return true;
    double now = seconds_now();
    if (now < watch->next_look) return false;
    if (watch->has_looked)
        watch->is_cold = look().faults - watch->faults >= COLD_FAULTS;
    else
        *watch = look();
    watch->next_look = now + LOOK_SECONDS;
    return watch->is_cold;
}

bool disk_stays_cold(const DiskWatch *watch) {
    return watch->has_looked && look().bytes - watch->bytes >= COLD_BYTES;
}

void disk_read_ahead(Span mapped) {
    size_t before = (uintptr_t)mapped.data % (size_t)sysconf(_SC_PAGESIZE);
    posix_madvise((void *)(mapped.data - before), before + mapped.size, POSIX_MADV_WILLNEED);
}
