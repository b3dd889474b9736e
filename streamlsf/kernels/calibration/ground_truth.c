#include "calibration/ground_truth.h"

#include <math.h>
#include <stdlib.h>

/* The score below which an item cannot be among the query's neighbours. */
static float least_score_of(const Filters *filters, const GroundTruth *known, size_t query) {
    float last = known->similarities[query * known->depth + known->wanted[query] - 1];
    return filters->score_gain * (last - known->error_bounds[query] * sqrtf(fmaxf(2 - 2 * last, 0) + 0.04f));
}

static void offer(const GroundTruth *known, size_t query, uint64_t row_id, float similarity) {
    uint64_t *row_ids = known->row_ids + query * known->depth;
    float *similarities = known->similarities + query * known->depth;
    size_t at = known->wanted[query] - 1;
    if (similarity <= similarities[at] || row_id == known->own[query]) return;
    for (; at && similarities[at - 1] < similarity; at--) {
        similarities[at] = similarities[at - 1];
        row_ids[at] = row_ids[at - 1];
    }
    similarities[at] = similarity;
    row_ids[at] = row_id;
}

Status gather_neighbours(const Filters *filters, const GroundTruth *known, const float *unit_vectors,
                         const uint64_t *row_ids, size_t count) {
    Router router;
    float *least_scores = malloc(filters->padded_m * sizeof *least_scores);
    Status status = router_open(&router, filters, VECTOR_BATCH) || !least_scores ? NO_MEMORY : OK;
    for (size_t q = 0; q < filters->padded_m && !status; q++)
        least_scores[q] = q < filters->m ? least_score_of(filters, known, q) : INFINITY;
    for (size_t row = 0; row < count && !status; row++) {
        const float *unit = unit_vectors + row * filters->dim,
                    *scores = router_row(&router, unit_vectors, row, count);
        for (size_t first = 0; first < filters->m; first += PADDING) {
            for (uint64_t left = ops->reaching(scores + first, least_scores + first); left;
                 left &= left - 1) {
                size_t q = first + (size_t)__builtin_ctzll(left);
                if (q >= filters->m) break;
                offer(known, q, row_ids[row],
                      ops->cosine((const uint8_t *)unit, false, known->queries + q * filters->dim,
                                  filters->dim));
                least_scores[q] = least_score_of(filters, known, q);
            }
        }
    }
    router_close(&router);
    free(least_scores);
    return status;
}
