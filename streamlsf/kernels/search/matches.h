/* Rows with their exact similarities. */
#ifndef STREAMLSF_MATCHES_H
#define STREAMLSF_MATCHES_H

#include "kernels.h"

typedef struct {
    float similarity;
    uint64_t row_id;
    Span tail;
} Match;

/* Sorts a buffer of them, best first and the earlier of equals first, and cuts it to k. */
void keep_best_matches(Buffer *matches, size_t k);

#endif
