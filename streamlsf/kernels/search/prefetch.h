/* For an index that is not in memory. A query that meets its pages one by one waits for each in turn. So it
   announces the values that it is about to score, and the disk reads their pages side by side. That costs a
   few system calls for each, and goes on only while this index's queries do read from disk. */
#ifndef STREAMLSF_PREFETCH_H
#define STREAMLSF_PREFETCH_H

#include <stdatomic.h>

#include "search/disk_watch.h"
#include "search/value_places.h"

typedef enum { TABLE_BUCKETS, TABLE_CHUNKS, TABLE_BLOCKS, TABLE_SEGMENTS, TABLES } Table;

enum { LONGEST_PREFIX = 16 };

/* Shared by the queries of one generation, in any thread. */
typedef struct {
    const char *path; /* of the data file */
    Span prefixes[TABLES];
    atomic_bool is_cold;
    /* What was announced in the last second or two is in memory, or on its way. */
    _Atomic(_Atomic(uint32_t) *) recent;
} Prefetcher;

/* One query's. */
typedef struct {
    Prefetcher *shared; /* NULL never prefetches */
    DiskWatch watch;
    bool has_tried, is_open; /* the data file */
    uint32_t period;
    TreeReader tree;
} Prefetch;

Prefetch prefetch_begin(Prefetcher *);
void prefetch_end(Prefetch *);
INLINE bool prefetch_is_on(Prefetch *prefetch) { return prefetch->shared && disk_is_cold(&prefetch->watch); }
/* The numbers are buckets' names, chunks' numbers or row ids. */
void prefetch_values(Prefetch *, Table, const uint64_t *numbers, size_t count);
void prefetch_segment_page(Prefetch *, uint64_t segment, uint64_t page);

#endif
