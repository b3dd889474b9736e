/* A condition applied to the segments of one state.

   planning.c looks each clause up in each segment, which tells how many rows it matches without reading them.
   matching.c then either lists the matches, from the narrowest clause on, or tests single rows. */
#ifndef STREAMLSF_SELECTION_H
#define STREAMLSF_SELECTION_H

#include "conditions/condition.h"
#include "metadata/segment.h"

/* Ordinals of a field, and where their postings lie. */
typedef struct {
    uint32_t first, stop, first_posting, posting_stop;
} OrdinalRange;

/* One node in one segment. */
typedef struct {
    Field field;
    size_t first_range, ranges;
    /* Before the node's own negation. */
    float share; /* of the rows that match, if clauses are independent */
    enum { SOME, NONE, EVERY } known;
    size_t cost; /* the postings that listing it reads */
} Clause;

typedef struct {
    const Segment *segment;
    SegmentHeader header;
    Clause *clauses;
    uint64_t *matches; /* a bit for each row, once listed; NULL if none matches */
    size_t match_count;
} SegmentPlan;

typedef struct {
    Condition condition;
    SegmentPlan *plans; /* in the order of their row ids */
    size_t plan_count;
    Buffer ranges;
    const SortedRuns *deleted;
    bool listed;
} Selection;

INLINE size_t bitmap_words(size_t rows) { return (rows + 63) / 64; }

/* The selection comes with its condition, its plans' segments and `deleted`. */
Status selection_plan(Selection *, SegmentReader *);
void selection_free(Selection *);
/* The expected share of a segment's rows that match. */
float plan_share(const Selection *, const SegmentPlan *);

/* Fills in each plan's `matches`, without the deleted rows. */
Status selection_list(Selection *, SegmentReader *);
/* For a row that is not deleted. */
bool selection_test(const Selection *, SegmentReader *, uint64_t row_id);

#endif
