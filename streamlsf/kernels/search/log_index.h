/* The log's positions, by bucket. It only grows, so all states of a generation share it, each reading the
   positions that it has. One thread at a time appends, and any may read meanwhile. */
#ifndef STREAMLSF_LOG_INDEX_H
#define STREAMLSF_LOG_INDEX_H

#include <stdatomic.h>

#include "kernels.h"

enum { NODE_OFFSETS = 13 };

/* One cache line of a list. */
typedef struct {
    _Atomic(uint32_t) count, next;
    uint32_t last;                  /* in a list's first node */
    uint32_t offsets[NODE_OFFSETS]; /* from the index's start, ascending */
} LogNode;

typedef struct {
    uint64_t start;
    size_t count, capacity;
    size_t lists, used_nodes;
    LogNode *nodes;  /* the lists' first ones come first */
    uint64_t *names; /* each position's bucket, where there are more buckets than lists */
    void *memory;
} LogIndex;

/* All names will be below `name_stop`. */
bool log_index_open(LogIndex *, uint64_t start, size_t capacity, uint64_t name_stop);
void log_index_close(LogIndex *);
/* There must be room for them. */
Status log_index_append(LogIndex *, const uint8_t *names, size_t count);

INLINE LogNode *first_node(const LogIndex *index, uint64_t name) {
    return index->nodes + (name < index->lists ? name : scatter(name) % index->lists);
}

/* Goes through one bucket's positions from `start` to `stop`. */
typedef struct {
    const LogIndex *index;
    const LogNode *node;
    uint64_t name, start, stop;
} LogWalk;

/* Gives the next positions, at most `room`, which is at least NODE_OFFSETS. Returns 0 at the end. */
size_t log_walk_next(LogWalk *, uint64_t *positions, size_t room);

#endif
