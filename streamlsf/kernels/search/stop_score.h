/* The stopping rules of fitted filters. */
#ifndef STREAMLSF_STOP_SCORE_H
#define STREAMLSF_STOP_SCORE_H

#include "filters/routing.h"

/* Where a query stands before it probes one more filter. */
typedef struct {
    Metric metric;
    size_t width;
    float norm;       /* of the prepared query */
    float best, next; /* its scores with the best filter and with that one, over the score gain */
    float kth;        /* the score of the worst hit */
    size_t hits;
    size_t single_bucket_hits; /* hits that only one filter has brought up so far */
    size_t steps, entries;
    float items; /* in the index, so that a level holds as it grows */
} Progress;

/* How unlikely the next filter is to bring a better hit for its cost. */
float stop_score(Progress);
/* How unlikely it is to bring an item within this distance of the query that no earlier filter has. */
float range_score(Progress, float radius);

#endif
