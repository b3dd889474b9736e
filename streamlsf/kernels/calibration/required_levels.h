/* Replays the stopping rule for queries whose neighbours are known. */
#ifndef STREAMLSF_REQUIRED_LEVELS_H
#define STREAMLSF_REQUIRED_LEVELS_H

#include "search/stop_score.h"

/* Row q of `rows` and `similarities` lists query q's neighbours, best first, in `depth` places. A row is
   an index into `ends`, and a negative one ends the list. The first k places are all filled. */
typedef struct {
    size_t eta, k, depth;
    const int64_t *rows, *ends;
    const float *similarities;
    const uint32_t *signatures;
    const int64_t *entries; /* for each filter, what probing it scans */
    float items;
    float radius; /* if not 0, the levels are range scores */
} CalibrationQueries;

/* For each query's k nearest, the highest stop score on the way to it: it is found at any level above. */
Status required_levels(const Filters *, const CalibrationQueries *, const float *queries, size_t count,
                       float *levels);

#endif
