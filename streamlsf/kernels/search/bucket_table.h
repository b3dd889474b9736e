/* From a bucket's name to its checked pages. No name is ever removed or moved, so threads read without a
   lock. The pages may be those of another state, which their version tells. */
#ifndef STREAMLSF_BUCKET_TABLE_H
#define STREAMLSF_BUCKET_TABLE_H

#include <stdatomic.h>

#include "kernels.h"

typedef struct Spans {
    struct Spans *next_retired;
    uint64_t version; /* rewrite_cursor.h */
    size_t bytes, count;
    Span spans[]; /* followed by their checksums, and by the copies of the small ones */
} Spans;

typedef struct {
    uint64_t name;
    _Atomic(Spans *) spans;
} BucketSlot;

typedef struct {
    BucketSlot *slots; /* open addressing */
    size_t mask;
} BucketTable;

/* The names of single filters count up from 0, and so never collide. */
INLINE size_t first_slot(const BucketTable *table, uint64_t name) {
    return name <= table->mask ? name : scatter(name) & table->mask;
}

/* The bucket's slot, or the free one that it would take. */
INLINE BucketSlot *bucket_slot(const BucketTable *table, uint64_t name, Spans **spans) {
    for (size_t at = first_slot(table, name), stride = scatter(name) | 1;; at += stride) {
        BucketSlot *slot = table->slots + (at & table->mask);
        *spans = atomic_load_explicit(&slot->spans, memory_order_acquire);
        if (!*spans || slot->name == name) return slot;
    }
}

INLINE const Spans *find_bucket(const BucketTable *table, uint64_t name) {
    Spans *spans;
    bucket_slot(table, name, &spans);
    return spans;
}

#endif
