/* A search among a condition's listed matches. Each match's sign code bounds its score from above. The
   most promising are scored first, which gives a k-th score, and then all whose bound reaches that. */
#include <math.h>
#include <stdlib.h>

#include "metadata/sign_codes.h"
#include "search/search.h"

enum { CODE_BATCH = 256, PROMISING_PER_HIT = 2 };

typedef struct {
    Search *search;
    size_t width;
    float *rotated, *scratch;
    SignQuery query;
    /* For the coded matches so far: each one's bound, and its row in its segment. */
    float *bounds;
    uint16_t *rows;
    size_t bounded;
    float blur; /* of squared distances, from rotating vectors that are far from the origin */
    Best promising, best;
    uint64_t waiting[RERANK_BATCH];
    size_t waiting_count;
} ListedScan;

static Status score_waiting(ListedScan *scan) {
    size_t count = scan->waiting_count;
    scan->waiting_count = 0;
    Status status = scan->search->segments.status;
    return status ? status : score_rows(scan->search, scan->waiting, count, &scan->best);
}

static Status score_soon(ListedScan *scan, const SegmentPlan *plan, size_t row) {
    scan->waiting[scan->waiting_count++] =
        segment_row_id(&scan->search->segments, plan->segment, &plan->header, row);
    return scan->waiting_count == RERANK_BATCH ? score_waiting(scan) : OK;
}

static size_t list_rows(const SegmentPlan *plan, uint16_t *rows) {
    size_t count = 0;
    for (size_t word = 0; count < plan->match_count; word++)
        for (uint64_t left = plan->matches[word]; left; left &= left - 1)
            rows[count++] = (uint16_t)(64 * word + (size_t)__builtin_ctzll(left));
    return count;
}

/* A code errs by 0.6·mul in each dimension, times the part of the query that is orthogonal to the row. For a
   row that matters that part is at most `reach`. Rounding the query adds a little.
   Under dot, the query is not centred, and its product with the mean is the base. */
static void centre_query(ListedScan *scan, const SegmentPlan *plan) {
    const Request *request = scan->search->request;
    SignQuery *query = &scan->query;
    const uint8_t *mean = segment_bytes(&scan->search->segments, plan->segment, plan->header.codes_at,
                                        4 * scan->width, scan->scratch + 2 * scan->width);
    Metric metric = scan->search->filters->metric;
    if (metric == DOT) {
        float length = sqrtf(ops->dot_product(mean, false, (const float *)mean, scan->width));
        query->base = ops->dot_product(mean, false, scan->rotated, scan->width) + 1e-6f * length + 1e-14f;
        mean = memset(scan->scratch + 2 * scan->width, 0, 4 * scan->width);
    }
    ops->prepare_signs(scan->rotated, mean, scan->width, query, scan->scratch);
    float energy = query->norm * query->norm, reach = query->norm;
    if (metric != DOT) {
        reach = fminf(reach, distance_at(metric, score_of(&scan->search->scoring, request->floor)));
        query->base = (metric == COSINE ? 1 + 1e-5f : 1e-5f * energy + scan->blur) - energy / 2;
    }
    query->offset += request->rule.margin *
                     sqrtf(0.36f * reach * reach + query->step * query->step * (float)scan->width / 12);
}

/* Points to the codes of the rows. It stops after one that crosses a page's end, and is copied. */
static size_t find_codes(ListedScan *scan, const SegmentPlan *plan, const uint16_t *rows, size_t count,
                         const uint8_t **codes) {
    const Segment *segment = plan->segment;
    size_t size = sign_code_bytes(scan->width), run_start = 0;
    Span run = {0};
    for (size_t i = 0; i < count; i++) {
        size_t offset = plan->header.codes_at + sign_codes_bytes(rows[i], scan->width);
        if (offset + size > run_start + run.size)
            run = segment_run(&scan->search->segments, segment, run_start = offset, segment->size - offset);
        if (run.size < size) {
            codes[i] = segment_bytes(&scan->search->segments, segment, offset, size, scan->scratch);
            return i + 1;
        }
        codes[i] = run.data + offset - run_start;
    }
    return count;
}

/* Real loads in a tight loop: a CPU waits for many of those side by side, where it drops prefetches. */
static void load_together(const volatile uint8_t *const *codes, size_t count, size_t size) {
    for (size_t i = 0; i < count; i++) (void)codes[i][0], (void)codes[i][size - 1];
}

static void prefetch_codes(const ListedScan *scan, const SegmentPlan *plan, const uint16_t *rows,
                           size_t count) {
    Prefetch *prefetch = scan->search->source->prefetch;
    const Segment *segment = plan->segment;
    if (!segment->stable_size || !prefetch_is_on(prefetch)) return;
    for (size_t i = 0, announced = SIZE_MAX; i < count; i++) {
        size_t page = (plan->header.codes_at + sign_codes_bytes(rows[i], scan->width)) / segment->page_size;
        if (page != announced) prefetch_segment_page(prefetch, segment->number, announced = page);
    }
}

static Status bound_matches(ListedScan *scan, const SegmentPlan *plan) {
    uint16_t *rows = scan->rows + scan->bounded;
    float *bounds = scan->bounds + scan->bounded, least = best_kth(&scan->promising, -INFINITY);
    size_t count = list_rows(plan, rows);
    scan->bounded += count;
    prefetch_codes(scan, plan, rows, count);
    centre_query(scan, plan);
    for (size_t done = 0, batch; done < count; done += batch) {
        const uint8_t *codes[CODE_BATCH];
        batch =
            find_codes(scan, plan, rows + done, count - done < CODE_BATCH ? count - done : CODE_BATCH, codes);
        load_together((const volatile uint8_t *const *)codes, batch, sign_code_bytes(scan->width));
        ops->bound_signs(codes, batch, &scan->query, scan->width, bounds + done);
    }
    for (size_t i = 0; i < count; i++) {
        if (!(bounds[i] > least)) continue;
        if (best_add(&scan->promising, bounds[i])) return NO_MEMORY;
        least = best_kth(&scan->promising, -INFINITY);
    }
    return scan->search->segments.status;
}

static bool uses_codes(const ListedScan *scan, const SegmentPlan *plan) {
    return plan->match_count && plan->header.codes_at && scan->bounds;
}

static float kth_score(const ListedScan *scan) {
    return score_of(&scan->search->scoring, best_kth(&scan->best, scan->search->request->floor));
}

/* Scores the bounded matches whose bound reaches `low` and the k-th score, but not `high`. */
static Status score_bounded(ListedScan *scan, float low, float high) {
    const Request *request = scan->search->request;
    low = fmaxf(low, kth_score(scan));
    for (size_t p = 0, at = 0; p < request->selection->plan_count; p++) {
        const SegmentPlan *plan = request->selection->plans + p;
        for (size_t stop = at + (uses_codes(scan, plan) ? plan->match_count : 0); at < stop; at++) {
            if (!(scan->bounds[at] >= low) || scan->bounds[at] >= high) continue;
            Status status = score_soon(scan, plan, scan->rows[at]);
            if (status) return status;
            low = fmaxf(low, kth_score(scan));
        }
    }
    return score_waiting(scan);
}

static Status scan_plans(ListedScan *scan) {
    const Selection *selection = scan->search->request->selection;
    Status status = OK;
    for (size_t p = 0; p < selection->plan_count && !status; p++) {
        const SegmentPlan *plan = selection->plans + p;
        if (uses_codes(scan, plan)) {
            status = bound_matches(scan, plan);
            continue;
        }
        uint16_t *rows = scan->rows + scan->bounded;
        for (size_t i = 0, count = list_rows(plan, rows); i < count && !status; i++)
            status = score_soon(scan, plan, rows[i]);
    }
    float promising = best_kth(&scan->promising, -INFINITY);
    if (!status) status = score_bounded(scan, promising, NAN);
    return status ? status : score_bounded(scan, -INFINITY, promising);
}

static void rotate_query(ListedScan *scan, const Filters *rotation) {
    const float *query = scan->search->vector;
    Metric metric = scan->search->filters->metric;
    if (metric == EUCLIDEAN) scan->blur = (float)(1e-12 * precise_dot(query, query, rotation->dim)) + 1e-29f;
    if (metric == DOT) scale_to_unit(query, rotation->dim, scan->rotated);
    ops->rotate(rotation, metric == DOT ? scan->rotated : query, scan->rotated, scan->scratch);
}

Status scan_listed(Search *search) {
    const Request *request = search->request;
    const Filters *rotation = search->contents->code_rotation;
    size_t width = rotation->width, matches = 0;
    for (size_t p = 0; p < request->selection->plan_count; p++)
        matches += request->selection->plans[p].match_count;
    float *memory = malloc((5 * width + matches) * sizeof *memory + matches * sizeof(uint16_t));
    if (!memory) return NO_MEMORY;
    ListedScan scan = {search,
                       width,
                       memory,
                       memory + width,
                       {(uint64_t *)(memory + 4 * width)},
                       .rows = (uint16_t *)(memory + 5 * width + matches),
                       .promising.k = PROMISING_PER_HIT * request->k,
                       .best.k = request->k};
    search->scoring = scoring_of(search->filters->metric, search->vector, NULL, rotation->dim);
    if (isfinite(request->rule.margin) && (matches > scan.promising.k || isfinite(request->floor))) {
        scan.bounds = memory + 5 * width;
        rotate_query(&scan, rotation);
    }
    Status status = scan_plans(&scan);
    keep_best_matches(&search->matches, request->k);
    search->entries = matches;
    search->satisfied = true;
    free(scan.promising.heap.data);
    free(scan.best.heap.data);
    free(memory);
    return status;
}
