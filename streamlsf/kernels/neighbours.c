#include "neighbours.h"

#include <math.h>
#include <stdlib.h>

/* The score below which an item cannot be among the query's neighbours. */
static float bar_of(const Filters *filters, const Neighbours *known, size_t query) {
    float last = known->similarities[query * known->depth + known->wanted[query] - 1];
    return filters->lift * (last - known->doubts[query] * sqrtf(fmaxf(2 - 2 * last, 0) + 0.04f));
}

static void offer(const Neighbours *known, size_t query, uint64_t number, float similarity) {
    uint64_t *numbers = known->numbers + query * known->depth;
    float *similarities = known->similarities + query * known->depth;
    size_t at = known->wanted[query] - 1;
    if (similarity <= similarities[at] || number == known->own[query]) return;
    for (; at && similarities[at - 1] < similarity; at--) {
        similarities[at] = similarities[at - 1];
        numbers[at] = numbers[at - 1];
    }
    similarities[at] = similarity;
    numbers[at] = number;
}

Status gather_neighbours(const Filters *filters, const Neighbours *known, const float *units,
                         const uint64_t *numbers, size_t count) {
    Router router;
    float *bars = malloc(filters->padded_m * sizeof *bars);
    Status status = router_open(&router, filters, POINT_BATCH) || !bars ? NO_MEMORY : OK;
    for (size_t q = 0; q < filters->padded_m && !status; q++)
        bars[q] = q < filters->m ? bar_of(filters, known, q) : INFINITY;
    for (size_t row = 0; row < count && !status; row++) {
        const float *unit = units + row * filters->dim, *scores = router_row(&router, units, row, count);
        for (size_t first = 0; first < filters->m; first += PADDING) {
            for (uint64_t left = ops->reaching(scores + first, bars + first); left; left &= left - 1) {
                size_t q = first + (size_t)__builtin_ctzll(left);
                if (q >= filters->m) break;
                offer(known, q, numbers[row],
                      ops->cosine((const uint8_t *)unit, false, known->queries + q * filters->dim,
                                  filters->dim));
                bars[q] = bar_of(filters, known, q);
            }
        }
    }
    router_close(&router);
    free(bars);
    return status;
}
