/* The exact neighbours of many queries at once. The queries serve as fitted filters, so one pass of the
   scoring loop tells for each item which few queries it needs an exact score with. */
#ifndef STREAMLSF_GROUND_TRUTH_H
#define STREAMLSF_GROUND_TRUTH_H

#include "filters/routing.h"

/* Row q of `row_ids` and `similarities` has `depth` places, of which the first wanted[q] are kept best first.
 */
typedef struct {
    const float *queries;
    const float
        *error_bounds; /* how far a score may err, for an item at distance 1; under dot, one for all */
    /* The item that each query is, and the ball that holds its copies. They are no neighbours of it. */
    const uint64_t *own;
    const float *centres, *radii;
    const uint64_t *wanted;
    size_t depth;
    uint64_t *row_ids;
    float *similarities;
} GroundTruth;

Status gather_neighbours(const Filters *, const GroundTruth *, const float *vectors, const uint64_t *row_ids,
                         size_t count);

#endif
