/* A metric changes how a vector is prepared and scored, and nothing else.

   Users see similarities. The search compares scores, which rise with them and which codes can estimate:
     cosine:     the similarity is <q, x> of unit vectors, and so is the score;
     euclidean:  the similarity is −|q − x|, and the score −|q − x|²/2;
     dot:        the similarity is <q, x>, and the score <q/|q|, x − mean>. */
#ifndef STREAMLSF_METRIC_H
#define STREAMLSF_METRIC_H

#include <math.h>

#include "kernels.h"

/* Of a vector under dot and euclidean. It keeps every square and product within a float. */
#define MAX_LENGTH 1e17

/* Doubles hold the product of any two floats. */
INLINE double precise_dot(const float *a, const float *b, size_t dim) {
    double sums[4] = {0};
    for (size_t i = 0; i + 4 <= dim; i += 4)
        for (size_t lane = 0; lane < 4; lane++) sums[lane] += (double)a[i + lane] * b[i + lane];
    for (size_t i = dim / 4 * 4; i < dim; i++) sums[0] += (double)a[i] * b[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* A zero vector stays zero. */
INLINE void scale_to_unit(const float *vector, size_t dim, float *unit) {
    double energy = precise_dot(vector, vector, dim), inverse = energy ? 1 / sqrt(energy) : 0;
    for (size_t i = 0; i < dim; i++) unit[i] = (float)(vector[i] * inverse);
}

/* False for NaN too. */
INLINE bool is_short_enough(const float *vector, size_t dim) {
    return ops->dot_product((const uint8_t *)vector, false, vector, dim) <= (float)(MAX_LENGTH * MAX_LENGTH);
}

INLINE float similarity_of(Metric metric, const uint8_t *stored, bool half, const float *query, size_t dim) {
    if (metric == COSINE) return ops->cosine(stored, half, query, dim);
    return metric == DOT ? ops->dot_product(stored, half, query, dim)
                         : 0 - ops->distance(stored, half, query, dim);
}

/* What turns one query's similarities into scores. */
typedef struct {
    Metric metric;
    /* Under dot only. */
    double length, along_mean; /* |q| and <q/|q|, mean> */
    float rounding;            /* how far a similarity's own rounding may move a score */
} Scoring;

/* Without a mean, scores under dot are taken from the origin. */
INLINE Scoring scoring_of(Metric metric, const float *query, const float *mean, size_t dim) {
    if (metric != DOT) return (Scoring){metric};
    double length = fmax(sqrt(precise_dot(query, query, dim)), 1e-60);
    if (!mean) return (Scoring){metric, length};
    return (Scoring){metric, length, precise_dot(query, mean, dim) / length,
                     2e-7f * sqrtf(ops->dot_product((const uint8_t *)mean, false, mean, dim))};
}

INLINE float score_of(const Scoring *scoring, float similarity) {
    if (scoring->metric == COSINE) return similarity;
    if (scoring->metric == EUCLIDEAN) return similarity * fabsf(similarity) / 2;
    return isinf(similarity)
               ? similarity
               : (float)fmin(fmax(similarity / scoring->length - scoring->along_mean, -1e30), 1e30);
}

/* How far apart two vectors with this score are. Not for the scores of queries under dot. */
INLINE float distance_at(Metric metric, float score) {
    return metric == COSINE ? sqrtf(fminf(fmaxf(2 - 2 * score, 0), 4))
                            : sqrtf(fminf(fmaxf(-2 * score, 0), (float)(4 * MAX_LENGTH * MAX_LENGTH)));
}

#endif
