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
    bool met_again;
} Candidate;

/* An item has an entry in several buckets. */
typedef struct {
    uint64_t key;       /* its number + 1 */
    uint32_t step;      /* at which it was first met */
    uint32_t candidate; /* its place among the candidates + 1, if it is one */
} Sighting;

typedef struct {
    Buffer candidates;
    Best best;
    Sighting *seen; /* open addressing */
    size_t seen_count, seen_mask;
} Shortlist;

/* Notes a meeting with the item. `first` is set to NULL unless it is the first, and holds until the next. */
Status shortlist_see(Shortlist *, uint64_t number, size_t step, Sighting **first);
Status shortlist_add(Shortlist *, Sighting *, float estimate, float mul);
/* Counts the candidates that reach the bar, and those of them that were met at one step only. */
void shortlist_count(const Shortlist *, float bar, size_t *hits, size_t *loners);
void shortlist_free(Shortlist *);

#endif
