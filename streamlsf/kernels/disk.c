#define _DEFAULT_SOURCE
#define _DARWIN_C_SOURCE
#include "disk.h"

#include <stdatomic.h>
#include <sys/resource.h>
#include <time.h>

enum { BUSY_BYTES = 1 << 16 }; /* read between two looks */
#define QUICK_SECONDS 5e-4

static atomic_long bytes_seen;
static atomic_bool busy;

bool disk_is_busy(void) { return atomic_load_explicit(&busy, memory_order_relaxed); }

void disk_look(void) {
    struct rusage usage;
    if (getrusage(RUSAGE_SELF, &usage)) return;
    /* Not every system counts blocks, and an announced page causes no major fault. */
    long blocks = 512 * usage.ru_inblock, faults = 4096 * usage.ru_majflt;
    long bytes = blocks > faults ? blocks : faults;
    atomic_store(&busy, bytes - atomic_exchange(&bytes_seen, bytes) >= BUSY_BYTES);
}

double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

void disk_note_query(double started) {
    if (disk_is_busy() || seconds_now() - started > QUICK_SECONDS) disk_look();
}
