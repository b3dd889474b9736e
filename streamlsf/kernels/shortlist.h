/* The entries that may be among the k best, by their fine estimates. */
#ifndef STREAMLSF_SHORTLIST_H
#define STREAMLSF_SHORTLIST_H

#include "kernels.h"

/* The k largest values so far, in a min-heap. */
typedef struct {
    Buffer heap;
    size_t k;
} Best;

Status best_add(Best *, float value);
/* The k-th largest, or `otherwise` if that is larger or there are fewer than k. */
float best_kth(const Best *, float otherwise);

typedef struct {
    uint64_t number;
    float estimate, mul;
} Candidate;

typedef struct {
    Buffer candidates;
    Best best;
    uint64_t *seen; /* open addressing; holds number + 1 */
    size_t seen_count, seen_mask;
} Shortlist;

/* Notes the number. `first` tells whether it is new: an item has an entry in several buckets. */
Status shortlist_see(Shortlist *, uint64_t number, bool *first);
Status shortlist_add(Shortlist *, Candidate);
void shortlist_free(Shortlist *);

#endif
