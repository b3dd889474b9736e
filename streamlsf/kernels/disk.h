/* For an index that is not in memory. A query that meets its pages one by one waits for each in turn, so
   it announces them first, and the disk reads them side by side. */
#ifndef STREAMLSF_DISK_H
#define STREAMLSF_DISK_H

#include "kernels.h"

/* Announcing takes longer than a query on cached pages does, so it is done only while this process is
   reading from disk. */
bool disk_is_busy(void);
/* Looks at what the process has read since the last look. */
void disk_look(void);
double seconds_now(void);
/* Looks, unless the query was too quick to have waited for the disk. */
void disk_note_query(double started);

#endif
