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
    uint64_t row_id;
    float estimate, mul;
    bool met_again;
} Candidate;

/* An item has an entry in several buckets. */
typedef struct {
    uint64_t key;       /* its row id + 1 */
    uint32_t step;      /* at which it was first met */
    uint32_t candidate; /* its place among the candidates + 1, if it is one */
} Visit;

typedef struct {
    Buffer candidates;
    Best best;
    Visit *visited; /* open addressing */
    size_t visited_count, visited_mask;
} Shortlist;

/* Notes a meeting with the item. `first` is set to NULL unless it is the first, and holds until the next. */
Status shortlist_visit(Shortlist *, uint64_t row_id, size_t step, Visit **first);
Status shortlist_add(Shortlist *, Visit *, float estimate, float mul);
/* Counts the candidates that reach the k-th score, and those of them that were met at one step only. */
void shortlist_count(const Shortlist *, float kth_score, size_t *hits, size_t *single_bucket_hits);
void shortlist_free(Shortlist *);

#endif
