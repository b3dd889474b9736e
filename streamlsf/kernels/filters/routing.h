/* From vectors to signatures, and from signatures to buckets. */
#ifndef STREAMLSF_ROUTING_H
#define STREAMLSF_ROUTING_H

#include "filters/ranking.h"

/* Packs rows of `width` values from 0 to 15 into tiles. `count` is a multiple of LANES. */
void pack_tiles(const uint8_t *codes, size_t count, size_t width, uint8_t *tiles);

typedef struct {
    float threshold;
    size_t min_passes, max_passes;
} Bounds;

/* The paper's Spherical-LSF-Filter. Appends each vector's signature, best filter first, and notes where it
 * ends and its best score. */
Status route_vectors(const Filters *, const float *vectors, size_t count, Bounds, Buffer *signatures,
                     int64_t *ends, float *best);

/* Steps through the `size`-subsets of 0 .. count-1. */
bool subset_first(size_t *chosen, size_t size, size_t count);
bool subset_next(size_t *chosen, size_t size, size_t count);
/* A bucket's name: its filters in ascending order, as digits in base m. Sorts `subset`. */
uint64_t bucket_name(uint32_t *subset, size_t eta, size_t m);

Status list_buckets(const uint32_t *signature, size_t size, size_t eta, size_t m, Buffer *buckets);
/* Encodes one entry for each bucket; entry i is of the vector `rows[i]`. */
Status encode_entries(const Filters *, const float *vectors, const uint64_t *row_ids, const int64_t *rows,
                      const uint64_t *buckets, size_t count, size_t eta, uint8_t *entries);

#endif
