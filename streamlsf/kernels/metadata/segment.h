/* A segment is the immutable index of the metadata of a range of row ids. Within it, rows count from 0.

   Its bytes are a SegmentHeader, a Field for each field in the order of their names, and the arrays that
   these point to. They are stored in pages, each with a checksum, which are fetched when first read. */
#ifndef STREAMLSF_SEGMENT_H
#define STREAMLSF_SEGMENT_H

#include <stdatomic.h>

#include "metadata/terms.h"

enum { MAX_SEGMENT_ROWS = 40960 };

/* Whatever ends in `_at` is the offset of an array, or 0 where the array would say nothing. */
typedef struct {
    uint32_t fields;
    uint32_t row_ids_at; /* u64; without it, the rows' ids are consecutive */
    uint32_t codes_at;   /* sign_codes.h */
} SegmentHeader;

/* A field's distinct terms are sorted, and an ordinal is a place among them. */
typedef struct {
    uint32_t name_at, name_size;
    uint32_t terms, values;
    uint32_t terms_at, term_size;
    uint32_t term_starts_at;    /* u32, one more than the terms; without it, all have `term_size` bytes */
    uint32_t postings_at;       /* u16: each term's rows, ascending, one term after another */
    uint32_t posting_starts_at; /* u32, one more than the terms; without it, each term has one row */
    uint32_t ordinals_at, ordinal_size; /* the values in the order of their rows */
    uint32_t owners_at; /* u16: those values' rows. Without it, each row has one ordinal: `terms` for none. */
    uint32_t single;    /* whether no row has two values */
} Field;

typedef struct {
    uint64_t number, first, stop;
    size_t rows, size;
    size_t page_size;   /* without the checksum */
    size_t stable_size; /* a stored page of this size or more stays where it is; a smaller one is copied */
    _Atomic(const uint8_t *) *pages;
} Segment;

/* Reads never fail: after a fault they give zeros, and `status` keeps the fault. */
typedef struct {
    void *context;
    Status (*page)(void *, uint64_t segment, uint64_t page, Span *);
    Status status;
} SegmentReader;

INLINE size_t segment_pages(const Segment *segment) { return (segment->size - 1) / segment->page_size + 1; }
void segment_free(Segment *);

/* Up to `size` bytes from `offset` on, as far as they lie on one page. Empty after a fault. */
Span segment_run(SegmentReader *, const Segment *, size_t offset, size_t size);
/* Bytes that cross a page's end are copied to `scratch`. */
const uint8_t *segment_bytes(SegmentReader *, const Segment *, size_t offset, size_t size, void *scratch);
/* Element `index` of an array of numbers of `size` bytes. */
uint64_t segment_number(SegmentReader *, const Segment *, size_t array_at, size_t size, size_t index);
/* The first of `count` such numbers that is not below the value. */
size_t segment_lower_bound(SegmentReader *, const Segment *, size_t array_at, size_t size, size_t count,
                           uint64_t value);

SegmentHeader segment_header(SegmentReader *, const Segment *);
uint64_t segment_row_id(SegmentReader *, const Segment *, const SegmentHeader *, size_t row);
/* The row with this id, or `rows` if there is none. */
size_t segment_find_row(SegmentReader *, const Segment *, const SegmentHeader *, uint64_t row_id);

bool segment_find_field(SegmentReader *, const Segment *, const SegmentHeader *, Span name, Field *);
Span field_term(SegmentReader *, const Segment *, const Field *, size_t ordinal, Term *scratch);
/* The first ordinal from `start` on whose term is not below this one. */
size_t field_lower_bound(SegmentReader *, const Segment *, const Field *, Span term, size_t start);
size_t field_posting_start(SegmentReader *, const Segment *, const Field *, size_t ordinal);

#endif
