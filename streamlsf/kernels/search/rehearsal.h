/* A search that a stored item makes as though it were a new query, to calibrate or to measure recall. */
#ifndef STREAMLSF_REHEARSAL_H
#define STREAMLSF_REHEARSAL_H

#include "search/stop_score.h"

/* One time that the stopping rule was asked. */
typedef struct {
    float steps, entries, confidence, score, features[STOP_FEATURES];
} Check;

/* A true neighbour, when it was first met. */
typedef struct {
    float step, similarity;
} Found;

typedef struct {
    /* What the search does not see: the item, its copies, the filters that they drew to themselves, and the
       rows that came after its neighbours were worked out. */
    uint64_t own, row_stop;
    const float *centre;
    float radius;
    const uint8_t *left_out_filters; /* a flag for each filter */

    /* With `traces`, the search notes every check, and ends once it has `wanted` items this similar. */
    bool traces;
    float least_similarity;
    size_t wanted;
    Buffer checks, found;
} Rehearsal;

INLINE bool has_found_all(const Rehearsal *rehearsal) {
    return rehearsal && rehearsal->traces && rehearsal->found.size / sizeof(Found) >= rehearsal->wanted;
}

#endif
