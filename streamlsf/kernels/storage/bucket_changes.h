/* Adds entries to many buckets and removes others, and writes the pages that change. */
#ifndef STREAMLSF_BUCKET_CHANGES_H
#define STREAMLSF_BUCKET_CHANGES_H

#include "storage/pages.h"

/* Each of the `count` buckets has a run of each column. The row ids of a run ascend. */
typedef struct {
    size_t count, width, capacity;
    Span *pages;
    const uint8_t *added;
    const uint64_t *removed;
    const int64_t *page_ends, *added_ends, *removed_ends;
} BucketChanges;

typedef struct {
    int64_t bucket, page, end; /* the page's place among the bucket's given ones, and its end in `data` */
} WrittenPage;

typedef struct {
    uint8_t *data;  /* with room for most_updated_bytes */
    Buffer written; /* WrittenPages */
    int64_t *sizes; /* for each bucket, the entries of its given pages before and after */
} UpdatedBuckets;

/* Appends the pages' EntryParts. With a capacity, all pages but the last must be full. */
Status collect_entries(const Span *pages, size_t count, size_t width, size_t capacity, Buffer *entries);
size_t most_updated_bytes(const BucketChanges *);
Status apply_changes(const BucketChanges *, UpdatedBuckets *);

#endif
