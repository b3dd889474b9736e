/* Scores a vector's filters, and yields them best first.

   With many fitted filters it takes two levels. Similar filters share a tile, and the tiles' centres are
   scored first. Only the best tiles are opened, and more as more filters are asked for. So the order is
   nearly best first, and it is the same for every run and CPU. */
#ifndef STREAMLSF_RANKING_H
#define STREAMLSF_RANKING_H

#include "metric.h"

/* Working memory for one batch of vectors. */
typedef struct {
    const Filters *filters, *top; /* `top` is what is scored in full: the filters, or their tiles' centres */
    PreparedVector points[VECTOR_BATCH], residual;
    float *scores, *maxima, *scratch, *opened_scores;
    uint32_t *opened_tiles;
    uint8_t *tables;
    void *memory;
} Router;

Status router_open(Router *, const Filters *, size_t batch);
void router_close(Router *);
/* The top scores of row `row` of `count` vectors, which must be asked for in order: they are computed a
   batch at a time. The row's point is points[row % VECTOR_BATCH]. */
const float *router_row(Router *, const float *vectors, size_t row, size_t count);
/* The first half of that: prepares the batch that starts at `row`, and returns its size. */
size_t router_prepare(Router *, const float *vectors, size_t row, size_t count);

/* A tree of maxima, so that the filters that nobody asks for are never sorted. */
enum { MAX_LEVELS = 8 };
typedef struct {
    Router *router;
    size_t point, yielded, led;
    size_t opened, scored; /* tiles, and the filters in them */
    float *levels[MAX_LEVELS];
    size_t top;
} Ranking;

typedef struct {
    uint32_t filter;
    float score;
} Ranked;

/* So many filters come first, whatever their scores. */
INLINE size_t leading_filters(const Filters *filters) {
    return filters->ranks_by_product ? filters->outlier_filters : 0;
}

/* Uses up the scores of the router's `point`. With `in_full`, all tiles are opened at once. */
void ranking_start(Ranking *, Router *, size_t point, bool in_full);
bool ranking_next(Ranking *, Ranked *);

#endif
