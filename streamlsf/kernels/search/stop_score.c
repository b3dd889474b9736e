#include "search/stop_score.h"

#include <math.h>

enum { STEP_EFFORT = 100 }; /* what coming to one more filter costs, in entries */

/* The other metrics' scores have no scale of their own. They take one from the query's best finds, which
   makes them as alike to cosines as they can be. */
static Progress as_cosines(Progress at) {
    if (at.metric == COSINE) return at;
    bool dot = at.metric == DOT;
    float unit = fmaxf(dot ? 1.5f * fmaxf(at.kth, at.best) : at.norm * at.norm - fminf(at.kth, 0), 1e-36f);
    float *scores[] = {&at.best, &at.next, &at.kth};
    for (size_t i = 0; i < 3; i++) *scores[i] = fmaxf(*scores[i] / unit, -1e6f) + (dot ? 0 : 1);
    return at;
}

/* It grows with the filter's distance, against those of the best filter and of the worst hit, and with the
   effort so far. Two things lower it. Filters say little about dissimilar neighbours, so a poor hit does.
   And an item lies in several buckets: while many hits were met only once, others were not met at all.
   Both give queries that are unlike the stored items the extra probes that they need.
   Stored calibrations are values of this formula: to change it is to change the format. */
float stop_score(Progress at) {
    at = as_cosines(at);
    float to_filter = fmaxf(1 - at.next, 1e-7f), to_hit = fmaxf(1 - at.kth, 1e-7f);
    float to_best = fmaxf(1 - at.best, to_hit / 2), fall = fmaxf(logf(to_filter / to_best), 0);
    /* A cluster may be far smaller than its filters' cells, and yet straddle them. And far from the mean, the
       rounding of the filters spreads their scores more than distance does. */
    if (at.metric == EUCLIDEAN)
        fall = (fall + 0.1f * fminf(to_hit / to_best, 1)) /
               sqrtf(1 + 8 * fmaxf(at.kth, 0) / (to_hit * (float)at.width));
    else
        fall += 0.1f;
    float effort = (float)(STEP_EFFORT * at.steps + at.entries) / at.items;
    float single_bucket_share = ((float)at.single_bucket_hits + 0.5f) / (float)(at.hits ? at.hits : 1);
    return 0.75f * logf(fall) + 0.5f * logf(to_filter / to_hit) +
           1.5f * logf(fmaxf(at.kth, at.metric == EUCLIDEAN ? 1e-4f : 0.05f)) +
           0.25f * logf(effort / single_bucket_share);
}

/* Moving from an item to a query `radius` away changes the distance to a filter by at most that. So the
   item's own filters are among those that are hardly farther from the query than the best one. */
float range_score(Progress at, float radius) {
    bool cosine = at.metric == COSINE;
    float peak = cosine ? 2 : 0, blur = cosine ? 0.01f : 0.01f * at.norm * at.norm; /* from rounding */
    float gap = sqrtf(fmaxf(peak - 2 * at.next, 0) + blur) - sqrtf(fmaxf(peak - 2 * at.best, 0) + blur);
    radius = fmaxf(radius, cosine ? 0.02f : 0.02f * at.norm);
    return logf(fmaxf(gap, 0) / radius + 0.01f) + 0.5f * logf((float)at.steps);
}
