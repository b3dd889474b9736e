/* The probability, under Gaussian filters, that a point at a given angle from the query lies in a bucket
   probed so far.

   Given the query's score z on a filter, the point's score is N(z·cos, sin²). The point is found if the
   η-th best of its scores on the probed filters, v, makes it into its signature. That depends on v and
   on how many of its scores on the other filters beat v: a Poisson count, as those filters' z are
   normal values below the last probed one. The probability is summed over a grid of v. */
#ifndef STREAMLSF_SUCCESS_PROBABILITY_H
#define STREAMLSF_SUCCESS_PROBABILITY_H

#include "filters/routing.h"

enum { GRID = 32 };

typedef struct {
    size_t m, eta, points, counted;
    Bounds bounds;
    float cosine, inverse_sine, lowest_score;
    float grid[GRID];
    float passing[MAX_ETA][GRID]; /* P(exactly i probed scores beat the grid point) */
    double above[GRID];           /* P(z > lowest_score and the point's score beats the grid point) */
} SuccessProbability;

void probability_init_tables(void);
void probability_start(SuccessProbability *, size_t m, size_t eta, Bounds);
/* `probed` may only grow between calls. */
bool probability_reaches(SuccessProbability *, const Ranked *probed, size_t count, float cosine,
                         float target);

#endif
