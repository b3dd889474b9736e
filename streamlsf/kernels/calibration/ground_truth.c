#include "calibration/ground_truth.h"

#include <math.h>
#include <stdlib.h>

/* The score below which an item cannot be among the query's neighbours. */
static float least_score_of(const Filters *filters, const GroundTruth *known, size_t query) {
    float last = known->similarities[query * known->depth + known->wanted[query] - 1];
    if (filters->metric == DOT) return last;
    bool cosine = filters->metric == COSINE;
    float score = score_of(&(Scoring){filters->metric}, last), reach = distance_at(filters->metric, score);
    float energy = cosine ? 1 : -2 * filters->bias[query];
    return filters->score_gain * (score - known->error_bounds[query] * sqrtf(reach * reach + 0.04f * energy));
}

/* Under dot, a score errs in proportion to the item's length. That goes into the base. */
static const float *score_row(Router *router, const GroundTruth *known, const float *vectors, size_t row,
                              size_t count) {
    if (router->filters->metric != DOT) return router_row(router, vectors, row, count);
    if (row % VECTOR_BATCH == 0) {
        size_t batch = router_prepare(router, vectors, row, count);
        for (size_t p = 0; p < batch; p++)
            router->points[p].base = known->error_bounds[0] * router->points[p].norm;
        ops->score(router->filters, router->points, batch, router->scores);
    }
    return router->scores + row % VECTOR_BATCH * router->filters->padded_m;
}

static void offer(const Filters *filters, const GroundTruth *known, size_t query, uint64_t row_id,
                  const uint8_t *vector) {
    uint64_t *row_ids = known->row_ids + query * known->depth;
    float *similarities = known->similarities + query * known->depth;
    size_t at = known->wanted[query] - 1, dim = filters->dim;
    float similarity = similarity_of(filters->metric, vector, false, known->queries + query * dim, dim);
    if (similarity <= similarities[at] || row_id == known->own[query] ||
        ops->distance(vector, false, known->centres + query * dim, dim) < known->radii[query])
        return;
    for (; at && similarities[at - 1] < similarity; at--) {
        similarities[at] = similarities[at - 1];
        row_ids[at] = row_ids[at - 1];
    }
    similarities[at] = similarity;
    row_ids[at] = row_id;
}

Status gather_neighbours(const Filters *filters, const GroundTruth *known, const float *vectors,
                         const uint64_t *row_ids, size_t count) {
    Router router;
    float *least_scores = malloc(filters->padded_m * sizeof *least_scores);
    Status status = router_open(&router, filters, VECTOR_BATCH) || !least_scores ? NO_MEMORY : OK;
    for (size_t q = 0; q < filters->padded_m && !status; q++)
        least_scores[q] = q < filters->m ? least_score_of(filters, known, q) : INFINITY;
    for (size_t row = 0; row < count && !status; row++) {
        const float *vector = vectors + row * filters->dim,
                    *scores = score_row(&router, known, vectors, row, count);
        for (size_t first = 0; first < filters->m; first += PADDING) {
            for (uint64_t left = ops->reaching(scores + first, least_scores + first); left;
                 left &= left - 1) {
                size_t q = first + (size_t)__builtin_ctzll(left);
                if (q >= filters->m) break;
                offer(filters, known, q, row_ids[row], (const uint8_t *)vector);
                least_scores[q] = least_score_of(filters, known, q);
            }
        }
    }
    router_close(&router);
    free(least_scores);
    return status;
}
