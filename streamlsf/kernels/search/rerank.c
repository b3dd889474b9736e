/* Exact scores for as few candidates as the estimates' errors allow. */
#include <stdlib.h>

#include "search/search.h"

static int by_estimate(const void *left, const void *right) {
    const Candidate *a = left, *b = right;
    if (a->estimate != b->estimate) return a->estimate < b->estimate ? 1 : -1;
    return (a->row_id > b->row_id) - (a->row_id < b->row_id);
}

static Status locate(Search *search, uint64_t row_id, Row *row) {
    Status status = locate_record(search, row_id, row);
    if (status) return status;
    cpu_prefetch(row->payload.data - CHECKSUM_BYTES, row->payload.size + CHECKSUM_BYTES);
    return OK;
}

Status fetch_row(Search *search, uint64_t row_id, Row *row) {
    Status status = locate(search, row_id, row);
    return status || row_is_intact(row) ? status : DAMAGED;
}

float similarity_to(const Search *search, const Row *row) {
    return similarity_of(search->filters->metric, row->payload.data, search->contents->half, search->vector,
                         search->filters->dim);
}

static Status score_row(Search *search, const Row *row, Best *best) {
    if (!row_is_intact(row)) return DAMAGED;
    size_t head = vector_bytes(search);
    float similarity = similarity_to(search, row);
    search->reranked++;
    if (buffer_append(&search->scored, &similarity, sizeof similarity)) return NO_MEMORY;
    if (similarity < best_kth(best, search->request->floor)) return OK;
    Match *match = buffer_extend(&search->matches, sizeof *match);
    if (!match) return NO_MEMORY;
    *match = (Match){similarity, row->row_id, {row->payload.data + head, row->payload.size - head}};
    return best_add(best, similarity);
}

Status score_rows(Search *search, const uint64_t *row_ids, size_t count, Best *best) {
    Prefetch *prefetch = search->source->prefetch;
    Row rows[RERANK_BATCH];
    Status status = OK;
    if (prefetch_is_on(prefetch)) prefetch_values(prefetch, TABLE_BLOCKS, row_ids, count);
    for (size_t i = 0; i < count; i++) approach_record(search, row_ids[i]);
    for (size_t i = 0; i < count && !status; i++) status = locate(search, row_ids[i], rows + i);
    for (size_t i = 0; i < count && !status; i++) status = score_row(search, rows + i, best);
    return status;
}

/* Moves the candidates that may matter to the front, best first, and counts them. */
static size_t sort_candidates(Search *search, Candidate *candidates) {
    size_t count = 0;
    for (size_t i = 0; i < candidate_count(&search->shortlist); i++)
        if (may_matter(search, candidates[i].estimate, candidates[i].mul))
            candidates[count++] = candidates[i];
    if (count) qsort(candidates, count, sizeof *candidates, by_estimate);
    search->shortlist.candidates.size = 0;
    return count;
}

Status rerank(Search *search) {
    const Request *request = search->request;
    Candidate *candidates = search->shortlist.candidates.data;
    size_t count = sort_candidates(search, candidates);
    Best best = {.k = request->k};
    Status status = OK;
    search->roughest = (Candidate){0}; /* from here on, the k-th score is exact */
    set_kth_score(search, search->floor);
    for (size_t i = 0; i < count && i < RERANK_BATCH; i++) approach_record(search, candidates[i].row_id);
    for (size_t at = 0; at < count && !status;) {
        /* The first k are needed anyway. A few more at a time are worth it too, as their vectors are on their
           way together, and more so from disk. */
        bool is_cold = search->source->prefetch->watch.is_cold;
        size_t more = is_cold ? RERANK_BATCH / 4 : RERANK_BATCH / 8, listed = 0;
        size_t wanted = at < request->k ? request->k - at + (is_cold ? more : 0) : more;
        uint64_t row_ids[RERANK_BATCH];
        for (; at < count && listed < wanted && listed < RERANK_BATCH; at++)
            if (may_matter(search, candidates[at].estimate, candidates[at].mul))
                row_ids[listed++] = candidates[at].row_id;
        status = score_rows(search, row_ids, listed, &best);
        set_kth_score(search, score_of(&search->scoring, best_kth(&best, request->floor)));
    }
    free(best.heap.data);
    keep_best_matches(&search->matches, request->k);
    return status;
}
