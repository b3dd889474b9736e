#include "filters/routing.h"

#include <math.h>
#include <stdlib.h>

void pack_tiles(const uint8_t *codes, size_t count, size_t width, uint8_t *tiles) {
    for (size_t row = 0; row < count; row++) {
        uint8_t *packed = tiles + tile_offset(row, width);
        for (size_t i = 0; i < width; i += 8, codes += 8, packed += 4 * LANES)
            store_u32(packed, load_u32(codes) | load_u32(codes + 4) << 4);
    }
}

Status router_open(Router *router, const Filters *filters, size_t batch) {
    size_t width = filters->width, maxima = round_up(filters->padded_m / 8 + MAX_LEVELS * LANES, LANES);
    size_t floats = batch * (filters->padded_m + width) + maxima + 4 * width;
    router->filters = filters;
    router->memory = malloc(floats * sizeof(float) + (4 + batch) * width + 64);
    if (!router->memory) return NO_MEMORY;
    router->scores = (float *)round_up((uintptr_t)router->memory, 64);
    router->maxima = router->scores + batch * filters->padded_m;
    router->scratch = router->maxima + maxima;
    router->tables = (uint8_t *)(router->scores + floats);
    for (size_t p = 0; p < batch; p++) {
        router->points[p].centred = router->scratch + (4 + p) * width;
        router->points[p].bytes = (int8_t *)router->tables + (4 + p) * width;
    }
    return OK;
}

void router_close(Router *router) { free(router->memory); }

const float *router_row(Router *router, const float *unit_vectors, size_t row, size_t count) {
    const Filters *filters = router->filters;
    if (row % VECTOR_BATCH == 0) {
        size_t batch = count - row < VECTOR_BATCH ? count - row : VECTOR_BATCH;
        for (size_t p = 0; p < batch; p++)
            ops->prepare(filters, unit_vectors + (row + p) * filters->dim, router->points + p,
                         router->scratch);
        ops->score(filters, router->points, batch, router->scores);
    }
    return router->scores + row % VECTOR_BATCH * filters->padded_m;
}

void ranking_start(Ranking *ranking, Router *router, size_t point) {
    size_t size = router->filters->padded_m, level = 0;
    float *unused = router->maxima;
    ranking->levels[0] = router->scores + point * size;
    for (size_t i = router->filters->m; i < size; i++) ranking->levels[0][i] = -INFINITY;
    for (; size > 2 * LANES; level++) {
        size_t groups = ranking->groups[level] = size / LANES;
        ops->maxima(ranking->levels[level], groups, unused);
        size = round_up(groups, LANES);
        for (size_t i = groups; i < size; i++) unused[i] = -INFINITY;
        ranking->levels[level + 1] = unused;
        unused += size;
    }
    ranking->top = level;
    ranking->top_size = size;
    ranking->left = router->filters->m;
}

/* The first of the largest among `count` values, `stride` apart from `first` on. */
INLINE size_t best_of(const float *values, size_t first, size_t stride, size_t count) {
    size_t best = first;
    float largest = values[first];
    for (size_t i = 1, at = first + stride; i < count; i++, at += stride) {
        best = values[at] > largest ? at : best;
        largest = values[at] > largest ? values[at] : largest;
    }
    return best;
}

bool ranking_next(Ranking *ranking, Ranked *next) {
    if (!ranking->left) return false;
    ranking->left--;
    size_t path[MAX_LEVELS], top = ranking->top;
    path[top] = best_of(ranking->levels[top], 0, 1, ranking->top_size);
    for (size_t level = top; level--;)
        path[level] = best_of(ranking->levels[level], path[level + 1], ranking->groups[level], LANES);
    *next = (Ranked){(uint32_t)path[0], ranking->levels[0][path[0]]};
    ranking->levels[0][path[0]] = -INFINITY;
    for (size_t level = 0; level < top; level++) {
        const float *values = ranking->levels[level];
        ranking->levels[level + 1][path[level + 1]] =
            values[best_of(values, path[level + 1], ranking->groups[level], LANES)];
    }
    return true;
}

static Status route_point(Router *router, size_t point, Bounds bounds, Buffer *signatures, float *best) {
    Ranking ranking;
    Ranked next;
    ranking_start(&ranking, router, point);
    for (size_t passes = 0; passes < bounds.max_passes && ranking_next(&ranking, &next); passes++) {
        if (!passes) *best = next.score;
        if (passes >= bounds.min_passes && !(next.score >= bounds.threshold)) break;
        uint32_t *slot = buffer_extend(signatures, sizeof *slot);
        if (!slot) return NO_MEMORY;
        *slot = next.filter;
    }
    return OK;
}

Status route_vectors(const Filters *filters, const float *unit_vectors, size_t count, Bounds bounds,
                     Buffer *signatures, int64_t *ends, float *best) {
    Router router;
    Status status = router_open(&router, filters, VECTOR_BATCH);
    for (size_t row = 0; row < count && !status; row++) {
        router_row(&router, unit_vectors, row, count);
        status = route_point(&router, row % VECTOR_BATCH, bounds, signatures, best + row);
        ends[row] = (int64_t)(signatures->size / sizeof(uint32_t));
    }
    router_close(&router);
    return status;
}

bool subset_first(size_t *chosen, size_t size, size_t count) {
    for (size_t i = 0; i < size; i++) chosen[i] = i;
    return size <= count;
}

bool subset_next(size_t *chosen, size_t size, size_t count) {
    for (size_t i = 0; i < size; i++) {
        if (++chosen[i] < (i + 1 < size ? chosen[i + 1] : count)) return true;
        chosen[i] = i;
    }
    return false;
}

uint64_t bucket_name(uint32_t *subset, size_t eta, size_t m) {
    for (size_t i = 1; i < eta; i++)
        for (size_t j = i; j && subset[j - 1] > subset[j]; j--) {
            uint32_t larger = subset[j - 1];
            subset[j - 1] = subset[j];
            subset[j] = larger;
        }
    uint64_t name = 0;
    for (size_t i = 0; i < eta; i++) name = name * m + subset[i];
    return name;
}

Status list_buckets(const uint32_t *signature, size_t size, size_t eta, size_t m, Buffer *buckets) {
    size_t chosen[MAX_ETA];
    for (bool more = subset_first(chosen, eta, size); more; more = subset_next(chosen, eta, size)) {
        uint32_t subset[MAX_ETA];
        uint64_t *slot = buffer_extend(buckets, sizeof *slot);
        if (!slot) return NO_MEMORY;
        for (size_t i = 0; i < eta; i++) subset[i] = signature[chosen[i]];
        *slot = bucket_name(subset, eta, m);
    }
    return OK;
}

Status encode_entries(const Filters *filters, const float *unit_vectors, const uint64_t *row_ids,
                      const int64_t *rows, const uint64_t *buckets, size_t count, size_t eta,
                      uint8_t *entries) {
    Router router;
    Status status = router_open(&router, filters, 1);
    for (size_t i = 0; i < count && !status; i++) {
        if (!i || rows[i] != rows[i - 1])
            ops->prepare(filters, unit_vectors + (size_t)rows[i] * filters->dim, router.points,
                         router.scratch);
        uint32_t subset[MAX_ETA];
        uint64_t name = buckets[i];
        for (size_t j = eta; j--; name /= filters->m) subset[j] = (uint32_t)(name % filters->m);
        uint8_t *entry = entries + i * entry_bytes(filters->width);
        ops->encode(filters, router.points, subset, eta, entry, router.scratch);
        store_u64(entry + COARSE_BYTES, row_ids[rows[i]]);
    }
    router_close(&router);
    return status;
}
