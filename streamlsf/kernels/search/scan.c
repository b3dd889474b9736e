/* The two-level scan of one bucket. */
#include <math.h>

#include "search/search.h"

/* An estimate's error is <q − x, mul·code − residual>. It shrinks with the distance from q to x, which
   is at most `reach` for an x that matters. Under dot, it is the whole query's product with that.
   Rounding the query adds a little of its own. */
void set_kth_score(Search *search, float kth_score) {
    const PreparedVector *query = search->query;
    const Filters *filters = search->filters;
    float margin = search->request->rule.margin, energy = query->norm * query->norm, rounding, spread;
    if (search->rescanning) margin = fmaxf(margin + 1.5f, 3.5f);
    if (filters->metric == DOT) {
        rounding = query->step * 0.29f * filters->outlier_radius + search->scoring.rounding + 1e-15f;
        spread = query->norm;
    } else {
        float reach = distance_at(filters->metric, kth_score);
        /* A query that is as far from its hits as from the mean has wide margins already. */
        rounding = filters->metric == COSINE ? query->step * 0.29f * (query->norm + reach) + 1e-6f
                                             : query->step * 0.58f * fmaxf(query->norm - reach, 0) +
                                                   3e-7f * (energy + reach * reach) + 1e-29f;
        spread = sqrtf(reach * reach + 0.02f * energy);
    }
    search->kth_score = kth_score;
    search->cutoff = kth_score - margin * rounding;
    /* Signs miss a Gaussian residual by 0.6·mul in each dimension, and 16 levels by 0.33·mul.
       The fine margin is wider because the k-th score is itself a fine estimate. */
    search->coarse_error_bound = margin * 0.6f * spread;
    search->fine_error = 0.33f * spread;
    search->fine_error_bound = (margin + 1) * search->fine_error;
    /* That is too little for an entry that is coded far more precisely than the hits are. */
    search->doubt = fmaxf(margin + 0.5f, 2.5f) * fine_error(search, search->roughest.mul);
}

static bool is_visible(Search *search, uint64_t row_id) {
    const Selection *selection = search->request->selection;
    if (selection && !selection_test(selection, &search->segments, row_id)) return false;
    for (size_t run = 0; run < search->contents->deleted.count; run++)
        if (contains(search->contents->deleted.runs[run], row_id)) return false;
    return true;
}

static Status note_find(Search *search, Candidate found) {
    size_t *find = buffer_extend(&search->finds, sizeof *find);
    if (!find) return NO_MEMORY;
    *find = found.step + 1;
    /* A search for the first hit must not let an unconfirmed estimate hide it. */
    float kth =
        search->request->first ? search->kth_score : best_kth(&search->shortlist.best, search->kth_score);
    if (!(kth > search->kth_score)) return OK;
    if (!search->roughest.meetings || search->roughest.estimate < kth)
        search->roughest = roughest_hit(&search->shortlist, kth);
    else if (found.mul > search->roughest.mul)
        search->roughest = found;
    set_kth_score(search, kth);
    return OK;
}

/* A similarity can be finer than a code, so two of the vectors are compared before the rest are passed over.
 */
static Status note_repeat(Search *search, Survivor entry) {
    size_t k = search->request->k;
    Repeat *repeat =
        count_repeat(&search->repeats, entry.fine, entry.step, k > LEAST_REPEATS ? k : LEAST_REPEATS);
    if (!repeat) return OK;
    Row first, last;
    Status status = fetch_row(search, repeat->first_row_id, &first);
    if (status || (status = fetch_row(search, load_u64(entry.fine), &last))) return status;
    repeat->has_enough = similarity_to(search, &first) == similarity_to(search, &last);
    search->repeats.any_has_enough |= repeat->has_enough;
    return OK;
}

static Status admit(Search *search, Visit *visit, Candidate met) {
    bool visible = is_visible(search, met.row_id);
    Status status = search->segments.status;
    if (visible && !status && search->request->rehearsal)
        status = rehearse_meeting(search, met.row_id, met.step, &visible);
    if (status || !visible) return status;
    if (shortlist_add(&search->shortlist, visit, met.estimate, met.mul)) return NO_MEMORY;
    return met.estimate > search->kth_score && !search->rescanning ? note_find(search, met) : OK;
}

static float add_unit(const Search *search, float anchor) {
    return search->filters->metric == DOT ? anchor : 1;
}

static Status consider(Search *search, Survivor entry) {
    const PreparedVector *query = search->query;
    if (is_needless_repeat(&search->repeats, entry.fine, entry.step)) return OK;
    int32_t dot = 2 * ops->fine_dot(entry.fine + FINE_CODE, query->bytes, search->filters->width) -
                  15 * query->byte_sum;
    float mul = load_f32(entry.fine + FINE_MUL);
    float estimate = query->base + load_bf16(entry.alpha) * entry.anchor +
                     load_f32(entry.fine + FINE_ADD) * add_unit(search, entry.anchor) +
                     mul * (float)dot * query->step / 2;
    if (!may_matter(search, estimate, mul)) return OK;

    Candidate met = {load_u64(entry.fine), estimate, mul, entry.step, 1};
    Visit *visit;
    bool is_first;
    Status status = shortlist_visit(&search->shortlist, met.row_id, entry.step, &visit, &is_first);
    if (!status && is_first) status = admit(search, visit, met);
    return status || !visit->candidate ? status : note_repeat(search, entry);
}

/* Survivors wait in a queue, so that their fine parts arrive from memory while other work goes on. */
static Status enqueue(Search *search, EntryParts entry) {
    Survivor *slot = buffer_extend(&search->survivors, sizeof *slot);
    if (!slot) return NO_MEMORY;
    *slot = (Survivor){entry.alpha, entry.fine, search->anchor, (uint32_t)search->steps};
    cpu_prefetch(entry.fine, fine_bytes(search->filters->width));
    return OK;
}

static Status consider_first(Search *search, size_t bytes) {
    Buffer *queue = &search->survivors;
    if (!bytes) return OK;
    Status status = OK;
    for (size_t i = 0; i < bytes / sizeof(Survivor) && !status; i++)
        status = consider(search, ((Survivor *)queue->data)[i]);
    queue->size -= bytes;
    memmove(queue->data, (uint8_t *)queue->data + bytes, queue->size);
    return status;
}

Status consider_waiting(Search *search) { return consider_first(search, search->survivors.size); }

static Page view(Span bytes, size_t width) {
    return page_view(bytes.data, page_entries(bytes.size, width), width);
}

static Page first_page(const Spans *pages, size_t width) {
    return pages && pages->count ? view(pages->spans[0], width) : (Page){0};
}

static Span coarse_part(const Page *page) {
    return (Span){page->alphas, (uintptr_t)page->fine - (uintptr_t)page->alphas};
}

/* Of a few entries, since a tight cluster has many. Positive floats order as their bits do. */
static float least_mul(const Page *page) {
    int16_t least = INT16_MAX;
    for (size_t i = 0; i < page->blocked && i < 8; i++) {
        int16_t bits = (int16_t)load_u16(page->muls + FACTOR_BYTES * i);
        least = bits < least ? bits : least;
    }
    return load_bf16((const uint8_t *)&least);
}

static bool has_only_needless_repeats(Search *search, const Page *page) {
    uint32_t step = (uint32_t)search->steps;
    if (!page->count || !is_needless_repeat(&search->repeats, page->fine, step)) return false;
    const Repeat repeat = *repeat_slot(&search->repeats, page->fine);
    size_t stride = fine_bytes(search->filters->width), same = 1;
    while (same < page->count && is_repeat_of(&repeat, page->fine + same * stride, step)) same++;
    return same == page->count;
}

static Status scan_page(Search *search, const Page *page, Span ahead) {
    size_t width = search->filters->width, waiting = search->survivors.size;
    uint16_t survivors[MAX_PAGE_ENTRIES];
    search->entries += page->count;
    if (has_only_needless_repeats(search, page)) return OK;
    CoarseScan coarse = search->coarse;
    coarse.ahead = ahead;
    coarse.anchor = search->anchor;
    coarse.add_unit = add_unit(search, search->anchor);
    coarse.offset += search->coarse_error_bound;
    float uncovered = search->doubt - least_mul(page) * search->coarse_error_bound;
    coarse.kth_score = search->cutoff - search->query->base - (uncovered > 0 ? uncovered : 0);
    size_t count = ops->scan_signs(page, &coarse, width, survivors);
    size_t covered =
        round_up(page->blocked, LANES) * (COARSE_BYTES + width / 8); /* a short page fetches too little */
    if (covered < ahead.size) cpu_prefetch(ahead.data + covered, ahead.size - covered);
    for (size_t i = page->blocked; i < page->count; i++) survivors[count++] = (uint16_t)i;
    for (size_t i = 0; i < count; i++) {
        EntryParts entry = entry_in_page(page, survivors[i], width);
        if (is_needless_repeat(&search->repeats, entry.fine, (uint32_t)search->steps)) continue;
        if (enqueue(search, entry)) return NO_MEMORY;
    }
    /* Until there is a k-th score, everything survives: get one at once. */
    return consider_first(search, isinf(search->kth_score) ? search->survivors.size : waiting);
}

enum { LOG_BATCH = 3 * NODE_OFFSETS };

static Status enqueue_logged(Search *search, const uint64_t *positions, size_t count) {
    const uint8_t *rows[LOG_BATCH];
    Status status = locate_logged(search, positions, count, rows);
    /* Most rows miss the TLB. Only in so tight a loop does the CPU walk their page tables side by side. */
    for (size_t i = 0; i < count && !status; i++) __builtin_prefetch(rows[i]);
    for (size_t i = 0; i < count && !status; i++) status = enqueue(search, entry_in_row(rows[i]));
    search->entries += count;
    return status;
}

static Status scan_log(Search *search, uint64_t name) {
    Status status = OK;
    uint64_t positions[LOG_BATCH];
    for (size_t part = 0; part < search->contents->log_parts; part++) {
        LogWalk walk = walk_log(search->contents, part, name);
        for (size_t count; !status && (count = log_walk_next(&walk, positions, LOG_BATCH));) {
            status = enqueue_logged(search, positions, count);
            if (!status && search->survivors.size >= 2 * LOG_BATCH * sizeof(Survivor))
                status = consider_first(search, LOG_BATCH * sizeof(Survivor));
        }
    }
    return status;
}

Page fetch_first_page(Search *search, const Spans *pages) {
    Page page = first_page(pages, search->filters->width);
    if (page.alphas != search->fetched) cpu_prefetch(page.alphas, coarse_part(&page).size);
    search->fetched = page.alphas;
    return page;
}

Status scan_bucket(Search *search, uint64_t name) {
    const Spans *pages;
    Status status = locate_bucket(search, name, &pages);
    if (status) return status;
    size_t width = search->filters->width;
    search->buckets++;
    Page next = fetch_first_page(search, pages);
    status = scan_log(search, name);
    for (size_t i = 1; i <= pages->count && !status && !has_too_many_candidates(search); i++) {
        Page page = next;
        next = i < pages->count ? view(pages->spans[i], width) : first_page(search->upcoming, width);
        status = scan_page(search, &page, coarse_part(&next));
    }
    search->fetched = next.alphas;
    return status;
}
