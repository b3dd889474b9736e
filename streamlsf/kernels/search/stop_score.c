#include "search/stop_score.h"

#include <math.h>

enum { STEP_EFFORT = 100 }; /* what coming to one more filter costs, in entries */

/* It grows with the filter's distance, against those of the best filter and of the worst hit, and with the
   effort so far. Two things lower it. Filters say little about dissimilar neighbours, so a poor hit does.
   And an item lies in several buckets: while many hits were met only once, others were not met at all.
   Both give queries that are unlike the stored items the extra probes that they need.
   Stored calibrations are values of this formula: to change it is to change the format. */
float stop_score(Progress at) {
    float to_filter = fmaxf(1 - at.next, 1e-7f), to_hit = fmaxf(1 - at.kth, 1e-7f);
    float fall = fmaxf(logf(to_filter / fmaxf(1 - at.best, to_hit / 2)), 0) + 0.1f;
    float effort = (float)(STEP_EFFORT * at.steps + at.entries) / at.items;
    float single_bucket_share = ((float)at.single_bucket_hits + 0.5f) / (float)(at.hits ? at.hits : 1);
    return 0.75f * logf(fall) + 0.5f * logf(to_filter / to_hit) + 1.5f * logf(fmaxf(at.kth, 0.05f)) +
           0.25f * logf(effort / single_bucket_share);
}

/* Moving from an item to a query `radius` away changes the distance to a filter by at most that. So the
   item's own filters are among those that are hardly farther from the query than the best one. */
float range_score(Progress at, float radius) {
    float gap = sqrtf(fmaxf(2 - 2 * at.next, 0) + 0.01f) - sqrtf(fmaxf(2 - 2 * at.best, 0) + 0.01f);
    return logf(fmaxf(gap, 0) / radius + 0.01f) + 0.5f * logf((float)at.steps);
}
