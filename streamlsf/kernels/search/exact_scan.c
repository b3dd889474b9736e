#include "search/exact_scan.h"

#include <math.h>
#include <stdlib.h>

enum { LEAST_PANEL = 6 };        /* queries; fewer are quicker one by one */
enum { CACHED_BYTES = 1 << 17 }; /* of rows that stay in the CPU's cache while all queries pass */

static size_t vector_bytes(const ExactScan *scan) { return scan->dim * (scan->half ? 2 : 4); }

static size_t cached_rows(const ExactScan *scan) { return CACHED_BYTES / vector_bytes(scan) + 1; }

/* A panel sums in another order than a similarity does. So it only screens, with this room for rounding. */
static float slack(const ExactScan *scan) { return 1e-6f + 1.2e-7f * (float)scan->dim; }

static float row_term(const ExactScan *scan, const uint8_t *vector) {
    if (scan->metric == COSINE) return slack(scan);
    float energy = ops->dot_product(vector, false, (const float *)vector, scan->dim);
    return scan->metric == DOT ? slack(scan) * sqrtf(energy + 1e-30f)
                               : (2 * slack(scan) - 1) * energy / 2 + 1e-30f;
}

static void set_least(ExactScan *scan, size_t q, float least) {
    const float *query = scan->queries + q * scan->dim;
    scan->least[q] = least;
    if (!scan->panels) return;
    Scoring scoring = scoring_of(scan->metric, query, NULL, scan->dim);
    scan->bars[q] = score_of(&scoring, least);
    if (scan->metric == EUCLIDEAN)
        scan->bars[q] += (1 - 2 * slack(scan)) * (float)precise_dot(query, query, scan->dim) / 2;
}

/* Under dot the panels hold unit queries, as scores do. */
static void fill_panels(ExactScan *scan, size_t padded) {
    size_t dim = scan->dim;
    for (size_t q = 0; q < padded; q++) {
        const float *query = q < scan->count ? scan->queries + q * dim : NULL;
        double gain = query && scan->metric == DOT ? 1 / scoring_of(DOT, query, NULL, dim).length : 1;
        for (size_t i = 0; i < dim; i++)
            scan->panels[(q / PANEL_QUERIES * dim + i) * PANEL_QUERIES + q % PANEL_QUERIES] =
                query ? (float)(gain * query[i]) : 0;
        scan->bars[q] = INFINITY;
    }
}

Status exact_open(ExactScan *scan) {
    size_t padded = round_up(scan->count, PADDING), dim = scan->dim;
    scan->matches = calloc(scan->count, sizeof *scan->matches);
    scan->least = malloc((2 * padded + cached_rows(scan)) * sizeof *scan->least);
    if (!scan->matches || !scan->least) return NO_MEMORY;
    scan->bars = scan->least + padded;
    scan->row_terms = scan->bars + padded;
    if (scan->count >= LEAST_PANEL) {
        size_t widened = scan->half ? cached_rows(scan) * round_up(dim, PADDING) : 0;
        if (!(scan->panels = aligned_alloc(64, (padded * dim + widened) * sizeof(float)))) return NO_MEMORY;
        scan->widened = scan->panels + padded * dim;
        fill_panels(scan, padded);
    }
    for (size_t q = 0; q < scan->count; q++) set_least(scan, q, scan->floor);
    return OK;
}

void exact_close(ExactScan *scan) {
    for (size_t q = 0; scan->matches && q < scan->count; q++) free(scan->matches[q].data);
    free(scan->matches);
    free(scan->least);
    free(scan->panels);
    free(scan->rows.data);
}

static Status score_pair(ExactScan *scan, const Row *row, size_t q) {
    Match match = {
        similarity_of(scan->metric, row->payload.data, scan->half, scan->queries + q * scan->dim, scan->dim),
        row->row_id};
    if (match.similarity < scan->least[q]) return OK;
    Buffer *matches = scan->matches + q;
    if (buffer_append(matches, &match, sizeof match)) return NO_MEMORY;
    if (matches->size / sizeof match / 2 < scan->k) return OK;
    keep_best_matches(matches, scan->k);
    /* Rows come in ascending order, and of equals the earlier wins. */
    set_least(scan, q, nextafterf(((Match *)matches->data)[scan->k - 1].similarity, INFINITY));
    return OK;
}

static Status score_one_by_one(ExactScan *scan, const Row *rows, size_t count) {
    size_t size = vector_bytes(scan), ahead = 4096 / size + 1;
    for (size_t i = 0; i < count; i++) {
        if (i + ahead < count) cpu_prefetch(rows[i + ahead].payload.data, size);
        for (size_t q = 0; q < scan->count; q++)
            if (score_pair(scan, rows + i, q)) return NO_MEMORY;
    }
    return OK;
}

static Status screen(ExactScan *scan, const Row *row, float term, const float *products, size_t first) {
    const float *bars = scan->bars + first;
    int any = 0;
    for (size_t q = 0; q < PANEL_QUERIES; q++) any |= products[q] + term >= bars[q];
    for (size_t q = 0; any && q < PANEL_QUERIES && first + q < scan->count; q++)
        if (products[q] + term >= bars[q] && score_pair(scan, row, first + q)) return NO_MEMORY;
    return OK;
}

static const uint8_t *floats_of(const ExactScan *scan, const Row *rows, size_t i) {
    return scan->half ? (uint8_t *)(scan->widened + i * round_up(scan->dim, PADDING)) : rows[i].payload.data;
}

static Status score_in_panels(ExactScan *scan, const Row *rows, size_t count) {
    for (size_t i = 0; scan->half && i < count; i++)
        ops->widen(rows[i].payload.data, scan->dim, scan->metric == COSINE,
                   (float *)floats_of(scan, rows, i));
    for (size_t first = 0; first < scan->count; first += PANEL_QUERIES)
        for (size_t at = 0; at < count; at += PANEL_ROWS) {
            size_t present = count - at < PANEL_ROWS ? count - at : PANEL_ROWS;
            const uint8_t *vectors[PANEL_ROWS];
            float products[PANEL_ROWS * PANEL_QUERIES];
            for (size_t i = 0; i < PANEL_ROWS; i++) {
                size_t row = at + (i < present ? i : 0);
                vectors[i] = floats_of(scan, rows, row);
                if (!first) scan->row_terms[row] = row_term(scan, vectors[i]);
                if (!first && row + PANEL_ROWS < count)
                    cpu_prefetch(rows[row + PANEL_ROWS].payload.data, vector_bytes(scan));
            }
            ops->panel_products(vectors, scan->panels + first * scan->dim, scan->dim, products);
            for (size_t i = 0; i < present; i++)
                if (screen(scan, rows + at + i, scan->row_terms[at + i], products + i * PANEL_QUERIES, first))
                    return NO_MEMORY;
        }
    return OK;
}

Status exact_scan_group(ExactScan *scan, const BlockGroup *group) {
    Status status = OK;
    scan->rows.size = 0;
    for (size_t i = 0; i < group->count && !status; i++) {
        if (i + 8 < group->count) cpu_prefetch(group->blocks[i + 8].data, 512);
        status = block_select(group->blocks[i], scan->row_ids, scan->inside, vector_bytes(scan), &scan->rows);
    }
    const Row *rows = scan->rows.data;
    size_t count = scan->rows.size / sizeof *rows, step = cached_rows(scan);
    for (size_t i = 0; !group->intact && i < count && !status; i++)
        status = row_is_intact(rows + i) ? OK : DAMAGED;
    scan->scored += count;
    if (!status && !scan->panels) return score_one_by_one(scan, rows, count);
    for (size_t at = 0; at < count && !status; at += step)
        status = score_in_panels(scan, rows + at, count - at < step ? count - at : step);
    return status;
}
