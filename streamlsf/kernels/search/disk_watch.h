/* For an index that is not in memory. A query that meets its pages one by one waits for each in turn, so
   it prefetches them first, and the disk reads them side by side. Prefetching takes longer than a whole query
   on cached pages, so it goes on only while queries do read from disk. */
#ifndef STREAMLSF_DISK_WATCH_H
#define STREAMLSF_DISK_WATCH_H

#include "kernels.h"

typedef struct {
    bool prefetches;
    double started;
} DiskWatch;

DiskWatch disk_begin_query(void);
void disk_end_query(DiskWatch);
/* Has the next query prefetch if this thread has read from disk since the last look. */
void disk_look(void);
/* Has the system start to read a part of a memory map. */
void disk_read_ahead(Span);

#endif
