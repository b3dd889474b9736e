/* Tells whether a search is waiting for the disk. Only what it reads itself counts, and so not what the
   program reads between searches. One that ends quickly makes no system call. */
#ifndef STREAMLSF_DISK_WATCH_H
#define STREAMLSF_DISK_WATCH_H

#include "kernels.h"

typedef struct {
    bool is_cold, has_looked;
    double next_look;
    long faults, bytes; /* of this thread, at the first look */
} DiskWatch;

/* `was_cold` is what `disk_stays_cold` said of the last search. */
DiskWatch disk_watch(bool was_cold);
/* To be asked before each read that could be announced. Once true, it stays so. */
bool disk_is_cold(DiskWatch *);
/* Whether the search has read enough for the next one to prefetch from its start. */
bool disk_stays_cold(const DiskWatch *);
double seconds_now(void);
/* Has the system start to read a part of a memory map. */
void disk_read_ahead(Span);

#endif
