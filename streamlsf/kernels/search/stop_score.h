/* The stopping rules of fitted filters. */
#ifndef STREAMLSF_STOP_SCORE_H
#define STREAMLSF_STOP_SCORE_H

#include "filters/ranking.h"
#include "search/shortlist.h"

/* Where a query stands before it probes one more filter. */
typedef struct {
    const Filters *filters;
    const Ranked *probed;
    const Shortlist *shortlist;
    size_t steps, entries, eta;
    float norm;      /* of the prepared query */
    float next, kth; /* the scores of that filter and of the worst hit */
    bool at_floor;   /* there are fewer than k hits, and `kth` is the least score wanted */
    float items, copies;
} Progress;

enum { STOP_FEATURES = 26 };
/* What the model knows of a query. None of it changes with the scale of the data. */
void stop_features(const Progress *, float features[STOP_FEATURES]);
/* Minus the logarithm of the share of its neighbours that the query is predicted to have missed so far. */
float confidence_of(const float features[STOP_FEATURES]);
/* Grows with the confidence and with the effort so far. A calibration holds its levels. */
float stop_score(const Progress *, float confidence);
/* How unlikely the next filter is to bring an item within this distance that no earlier filter has. */
float range_score(const Filters *, float norm, float best, float next, size_t steps, float radius);

#endif
