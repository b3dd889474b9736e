#include "search/exact_scan.h"

#include <math.h>
#include <stdlib.h>

enum { LEAST_PANEL = 6 };        /* queries; fewer are quicker one by one */
enum { CACHED_BYTES = 1 << 17 }; /* of rows that stay in the CPU's cache while all queries pass */

static size_t vector_bytes(const ExactScan *scan) { return scan->dim * (scan->half ? 2 : 4); }

Status exact_open(ExactScan *scan) {
    size_t padded = round_up(scan->count, PADDING), dim = scan->dim;
    scan->matches = calloc(scan->count, sizeof *scan->matches);
    scan->least = malloc(padded * sizeof *scan->least);
    if (!scan->matches || !scan->least) return NO_MEMORY;
    for (size_t q = 0; q < padded; q++) scan->least[q] = q < scan->count ? scan->floor : INFINITY;
    if (scan->count < LEAST_PANEL) return OK;
    size_t widened = scan->half ? (CACHED_BYTES / vector_bytes(scan) + 1) * round_up(dim, PADDING) : 0;
    if (!(scan->panels = aligned_alloc(64, (padded * dim + widened) * sizeof(float)))) return NO_MEMORY;
    scan->widened = scan->panels + padded * dim;
    for (size_t q = 0; q < padded; q++)
        for (size_t i = 0; i < dim; i++)
            scan->panels[(q / PANEL_QUERIES * dim + i) * PANEL_QUERIES + q % PANEL_QUERIES] =
                q < scan->count ? scan->queries[q * dim + i] : 0;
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
    Match match = {ops->cosine(row->payload.data, scan->half, scan->queries + q * scan->dim, scan->dim),
                   row->row_id};
    if (match.similarity < scan->least[q]) return OK;
    Buffer *matches = scan->matches + q;
    if (buffer_append(matches, &match, sizeof match)) return NO_MEMORY;
    if (matches->size / sizeof match / 2 < scan->k) return OK;
    keep_best_matches(matches, scan->k);
    /* Rows come in ascending order, and of equals the earlier wins. */
    scan->least[q] = nextafterf(((Match *)matches->data)[scan->k - 1].similarity, INFINITY);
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

/* A panel sums in another order than `cosine`. So it only screens, with room for rounding. */
static Status screen(ExactScan *scan, const Row *rows, size_t count, const float *products, size_t first) {
    float slack = 1e-6f + 1.2e-7f * (float)scan->dim;
    for (size_t i = 0; i < count; i++, products += PANEL_QUERIES) {
        const float *least = scan->least + first;
        int any = 0;
        for (size_t q = 0; q < PANEL_QUERIES; q++) any |= products[q] + slack >= least[q];
        for (size_t q = 0; any && q < PANEL_QUERIES && first + q < scan->count; q++)
            if (products[q] + slack >= least[q] && score_pair(scan, rows + i, first + q)) return NO_MEMORY;
    }
    return OK;
}

static Status score_in_panels(ExactScan *scan, const Row *rows, size_t count) {
    size_t width = round_up(scan->dim, PADDING);
    for (size_t i = 0; scan->half && i < count; i++)
        ops->widen(rows[i].payload.data, scan->dim, scan->widened + i * width);
    for (size_t first = 0; first < scan->count; first += PANEL_QUERIES)
        for (size_t at = 0; at < count; at += PANEL_ROWS) {
            size_t present = count - at < PANEL_ROWS ? count - at : PANEL_ROWS;
            const uint8_t *vectors[PANEL_ROWS];
            float products[PANEL_ROWS * PANEL_QUERIES];
            for (size_t i = 0; i < PANEL_ROWS; i++) {
                size_t row = at + (i < present ? i : 0);
                vectors[i] =
                    scan->half ? (const uint8_t *)(scan->widened + row * width) : rows[row].payload.data;
                if (!first && row + PANEL_ROWS < count)
                    cpu_prefetch(rows[row + PANEL_ROWS].payload.data, vector_bytes(scan));
            }
            ops->panel_products(vectors, scan->panels + first * scan->dim, scan->dim, products);
            if (screen(scan, rows + at, present, products, first)) return NO_MEMORY;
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
    size_t count = scan->rows.size / sizeof *rows, step = CACHED_BYTES / vector_bytes(scan) + 1;
    for (size_t i = 0; !group->intact && i < count && !status; i++)
        status = row_is_intact(rows + i) ? OK : DAMAGED;
    scan->scored += count;
    if (!status && !scan->panels) return score_one_by_one(scan, rows, count);
    for (size_t at = 0; at < count && !status; at += step)
        status = score_in_panels(scan, rows + at, count - at < step ? count - at : step);
    return status;
}
