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
    uint32_t step, meetings; /* the first step that met it, and how many did */
} Candidate;

/* An item has an entry in several buckets. */
typedef struct {
    uint64_t key;       /* its row id + 1 */
    uint32_t step;      /* at which it was last met */
    uint32_t candidate; /* its place among the candidates + 1, if it is one */
} Visit;

typedef struct {
    Buffer candidates;
    Best best;
    Visit *visited; /* open addressing */
    size_t visited_count, visited_mask;
} Shortlist;

INLINE size_t candidate_count(const Shortlist *list) { return list->candidates.size / sizeof(Candidate); }
/* Notes a meeting with the item. The visit holds until the next one. */
Status shortlist_visit(Shortlist *, uint64_t row_id, size_t step, Visit **, bool *is_first);
Status shortlist_add(Shortlist *, Visit *, float estimate, float mul);
/* The candidate with the largest mul of those that reach the k-th score, if any does. */
Candidate roughest_hit(const Shortlist *, float kth_score);
void shortlist_free(Shortlist *);

#endif
