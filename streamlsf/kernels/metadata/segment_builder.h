/* Collects the values of rows' metadata (collect.c), and writes them as a segment (invert.c). */
#ifndef STREAMLSF_SEGMENT_BUILDER_H
#define STREAMLSF_SEGMENT_BUILDER_H

#include "metadata/dictionary.h"
#include "metadata/segment.h"

typedef struct {
    uint32_t term, row;
} Occurrence;

/* Comes zeroed, but for the first three fields. */
typedef struct {
    Hasher hasher;
    Span *paths; /* dotted paths, each of which stands for its field and all within it */
    size_t path_count;
    bool only_paths; /* whether just those are indexed, or all others */

    Dictionary fields, terms; /* a term's group is its field's number */
    Buffer occurrences, path;
} SegmentBuilder;

/* Rows come in ascending order. */
Status builder_add(SegmentBuilder *, uint32_t row, Span metadata);
/* Writes the segment of these rows. With `coded`, their sign codes must be appended to it. */
Status builder_write(SegmentBuilder *, Sorted row_ids, bool coded, Buffer *segment);
void builder_free(SegmentBuilder *);

#endif
