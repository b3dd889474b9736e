/* The exact neighbours of many queries at once. The queries serve as fitted filters, so one pass of the
   scoring loop tells for each item which few queries it needs an exact score with. */
#ifndef STREAMLSF_NEIGHBOURS_H
#define STREAMLSF_NEIGHBOURS_H

#include "routing.h"

/* Row q of `numbers` and `similarities` has `depth` places, of which the first wanted[q] are kept best first.
 */
typedef struct {
    const float *queries;
    const float *doubts; /* how far a score may err, for an item at distance 1 */
    const uint64_t *own; /* the item that each query is, which is no neighbour of it */
    const uint64_t *wanted;
    size_t depth;
    uint64_t *numbers;
    float *similarities;
} Neighbours;

Status gather_neighbours(const Filters *, const Neighbours *, const float *units, const uint64_t *numbers,
                         size_t count);

#endif
