/* Scores every vector of some blocks against many queries, and keeps each query's k best. */
#ifndef STREAMLSF_EXACT_SCAN_H
#define STREAMLSF_EXACT_SCAN_H

#include "metric.h"
#include "search/matches.h"
#include "storage/blocks.h"

/* Blocks of records whose rows have been checked. */
typedef struct {
    Span *blocks;
    size_t count;
    bool intact; /* else each row is checked when it is scored, as the damaged one may be deleted */
} BlockGroup;

/* Comes zeroed, but for the fields up to `inside`. */
typedef struct {
    const float *queries;
    size_t count, dim, k;
    float floor;
    Metric metric;
    bool half;
    Sorted row_ids;
    bool inside; /* whether those rows are scored, or all others */

    Buffer *matches; /* for each query */
    float *least;    /* the similarity that enters each query's matches */
    /* A pair is scored if its product in a panel and the row's term add up to the query's bar. */
    float *bars, *row_terms;
    float *panels, *widened;
    Buffer rows;
    size_t scored;
} ExactScan;

Status exact_open(ExactScan *);
Status exact_scan_group(ExactScan *, const BlockGroup *);
void exact_close(ExactScan *);

#endif
