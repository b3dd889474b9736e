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

static Status take_best(Ranking *ranking, Bounds bounds, Buffer *signatures, float *best) {
    Ranked next;
    for (size_t passes = 0; passes < bounds.max_passes && ranking_next(ranking, &next); passes++) {
        if (!passes) *best = next.score;
        if (passes >= bounds.min_passes && !(next.score >= bounds.threshold)) break;
        if (buffer_append(signatures, &next.filter, sizeof next.filter)) return NO_MEMORY;
    }
    return OK;
}

enum { CANDIDATES = 12 }; /* the best filters, among which an item's own are chosen */

/* Adds to each candidate's loss the square of its residual along that of the chosen filter. */
static void add_overlaps(Router *router, size_t point, uint32_t chosen, const Ranked *candidates,
                         size_t count, float *losses) {
    const Filters *filters = router->filters;
    uint32_t tiles[CANDIDATES], places[CANDIDATES];
    float scores[CANDIDATES * LANES];
    size_t distinct = 0;
    for (size_t i = 0; i < count; i++) {
        size_t at = 0;
        for (tiles[distinct] = candidates[i].filter / LANES; tiles[at] != tiles[distinct];) at++;
        places[i] = (uint32_t)(at * LANES + candidates[i].filter % LANES);
        distinct += at == distinct;
    }
    ops->residual(filters, router->points + point, chosen, &router->residual, router->scratch);
    ops->score_tiles(filters, &router->residual, tiles, distinct, scores);
    float scale = 1 / (filters->score_gain * fmaxf(router->residual.norm, 1e-15f));
    for (size_t i = 0; i < count; i++) {
        float overlap = (scores[places[i]] - filters->bias[candidates[i].filter]) * scale;
        losses[i] += filters->spread * overlap * overlap;
    }
}

/* SOAR's rule (Sun et al., 2023). A query that lies along an item's residual ranks its filter poorly, so a
   further filter helps most if it leaves a residual in another direction. */
static Status take_spread(Ranking *ranking, size_t copies, Buffer *signatures, float *best) {
    Ranked candidates[CANDIDATES];
    float losses[CANDIDATES];
    const Filters *filters = ranking->router->filters;
    size_t count = 0;
    for (; count < CANDIDATES && ranking_next(ranking, candidates + count); count++) /* squared distances */
        losses[count] =
            (filters->metric == COSINE ? 2 : 0) - 2 * candidates[count].score / filters->score_gain;
    *best = count ? candidates[0].score : 0;
    for (size_t chosen = 0; copies-- && count;) {
        uint32_t filter = candidates[chosen].filter;
        if (buffer_append(signatures, &filter, sizeof filter)) return NO_MEMORY;
        candidates[chosen] = candidates[--count];
        losses[chosen] = losses[count];
        if (copies) add_overlaps(ranking->router, ranking->point, filter, candidates, count, losses);
        chosen = 0;
        for (size_t i = 1; i < count; i++) chosen = losses[i] < losses[chosen] ? i : chosen;
    }
    return OK;
}

static Status take_leading(Ranking *ranking, Buffer *signatures, float *best) {
    Ranked nearest;
    if (ranking_next(ranking, &nearest)) *best = nearest.score;
    for (uint32_t filter = 0; filter < ranking->router->filters->outlier_filters; filter++)
        if (buffer_append(signatures, &filter, sizeof filter)) return NO_MEMORY;
    return OK;
}

Status route_vectors(const Filters *filters, const float *vectors, size_t count, Bounds bounds,
                     Buffer *signatures, int64_t *ends, float *best) {
    Router router;
    Status status = router_open(&router, filters, VECTOR_BATCH);
    for (size_t row = 0; row < count && !status; row++) {
        router_row(&router, vectors, row, count);
        Ranking ranking;
        ranking_start(&ranking, &router, row % VECTOR_BATCH, false);
        best[row] = 0;
        if (filters->outlier_filters && router.points[ranking.point].norm > filters->outlier_radius)
            status = take_leading(&ranking, signatures, best + row);
        else if (filters->spread && bounds.max_passes > 1)
            status = take_spread(&ranking, bounds.max_passes, signatures, best + row);
        else
            status = take_best(&ranking, bounds, signatures, best + row);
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

Status encode_entries(const Filters *filters, const float *vectors, const uint64_t *row_ids,
                      const int64_t *rows, const uint64_t *buckets, size_t count, size_t eta,
                      uint8_t *entries) {
    Router router;
    Status status = router_open(&router, filters, 1);
    for (size_t i = 0; i < count && !status; i++) {
        if (!i || rows[i] != rows[i - 1])
            ops->prepare(filters, vectors + (size_t)rows[i] * filters->dim, router.points, router.scratch);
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
