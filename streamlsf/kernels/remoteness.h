/* The stopping rule of fitted filters, and its replay for queries whose neighbours are known. */
#ifndef STREAMLSF_REMOTENESS_H
#define STREAMLSF_REMOTENESS_H

#include "routing.h"

/* Where a query stands before it probes one more filter. */
typedef struct {
    float best, next; /* cosines with the first filter and with that one */
    float kth;        /* the similarity of the worst hit */
    size_t hits;
    size_t loners; /* hits that only one filter has brought up so far */
    size_t steps, entries;
    float items; /* in the index, so that a level holds as it grows */
} Progress;

/* How unlikely the next filter is to bring a better hit for its cost. */
float remoteness(Progress);

/* Row q of `rows` and `similarities` lists query q's neighbours, best first, in `depth` places. A row is
   an index into `ends`, and a negative one ends the list. The first k places are all filled. */
typedef struct {
    size_t eta, k, depth;
    const int64_t *rows, *ends;
    const float *similarities;
    const uint32_t *signatures;
    const int64_t *entries; /* for each filter, what probing it scans */
    float items;
} Trials;

/* For each query's k nearest, the highest remoteness on the way to it: it is found at any level above. */
Status needed_levels(const Filters *, const Trials *, const float *queries, size_t count, float *levels);

#endif
