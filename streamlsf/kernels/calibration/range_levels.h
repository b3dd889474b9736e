/* Replays the stopping rule of range searches, for queries that each look for one known item. */
#ifndef STREAMLSF_RANGE_LEVELS_H
#define STREAMLSF_RANGE_LEVELS_H

#include "search/stop_score.h"

/* Query q looks for the item whose signature ends at ends[q]. */
typedef struct {
    size_t eta;
    const int64_t *ends;
    const uint32_t *signatures;
    float radius;
} SoughtItems;

/* For each query, the highest range score on the way to its item: that is found at any level above. */
Status range_levels(const Filters *, const SoughtItems *, const float *queries, size_t count, float *levels);

#endif
