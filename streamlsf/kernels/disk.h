/* For an index that is not in memory. A query that meets its pages one by one waits for each in turn, so
   it announces them first, and the disk reads them side by side. Announcing takes longer than a whole query
   on cached pages, so it goes on only while queries do read from disk. */
#ifndef STREAMLSF_DISK_H
#define STREAMLSF_DISK_H

#include <stdbool.h>

typedef struct {
    bool announces;
    double started;
} DiskWatch;

DiskWatch disk_begin_query(void);
void disk_end_query(DiskWatch);
/* Has the next query announce if this thread has read from disk since the last look. */
void disk_look(void);

#endif
