/* Exact scores for as few candidates as the estimates' errors allow. */
#include <stdlib.h>

#include "search/search.h"

static int by_estimate(const void *left, const void *right) {
    const Candidate *a = left, *b = right;
    if (a->estimate != b->estimate) return a->estimate < b->estimate ? 1 : -1;
    return (a->row_id > b->row_id) - (a->row_id < b->row_id);
}

static bool may_matter(const Search *search, const Candidate *candidate) {
    return candidate->estimate + candidate->mul * search->fine_error_bound >= search->cutoff;
}

static size_t vector_bytes(const Search *search) {
    return search->filters->dim * (search->contents->half ? 2 : 4);
}

/* A slot points to the block that holds the first row id of the slot's range. So a row is in that block, or
   in the next slot's. */
static bool find_cached(const Search *search, uint64_t row_id, Row *row) {
    const Contents *contents = search->contents;
    for (uint64_t next = 0; next < 2; next++) {
        const uint8_t *data = cached_pointer(&contents->blocks, (row_id >> contents->block_shift) + next);
        if (!data) continue;
        Block block = block_reopen(data);
        if (block_find(&block, row_id, vector_bytes(search), row)) return true;
    }
    const uint8_t *data = contents->last->block;
    if (!data) return false;
    Block last = block_reopen(data);
    return block_find(&last, row_id, vector_bytes(search), row);
}

static Status fetch_and_cache(Search *search, uint64_t row_id, Row *row) {
    const Contents *contents = search->contents;
    Span bytes;
    Block block;
    Status status = search->source->block(search->source->context, row_id, &bytes);
    if (status) return status;
    if (!block_open(bytes, &block) || !block_find(&block, row_id, vector_bytes(search), row)) return DAMAGED;
    uint64_t last = block_row_id(&block, block.count - 1), slot = row_id >> contents->block_shift;
    if (last < contents->last_row_id)
        cache_value(&contents->blocks, slot + (slot << contents->block_shift < block_row_id(&block, 0)),
                    bytes);
    else if (last == contents->last_row_id)
        copy_once(&contents->last->block, bytes);
    return OK;
}

static Status locate(Search *search, uint64_t row_id, Row *row) {
    Status status = find_cached(search, row_id, row) ? OK : fetch_and_cache(search, row_id, row);
    if (status) return status;
    cpu_prefetch(row->payload.data - CHECKSUM_BYTES, row->payload.size + CHECKSUM_BYTES);
    return OK;
}

static Status score_row(Search *search, const Row *row, Best *best) {
    if (!row_is_intact(row)) return DAMAGED;
    size_t head = vector_bytes(search);
    float similarity = similarity_of(search->filters->metric, row->payload.data, search->contents->half,
                                     search->vector, search->filters->dim);
    search->reranked++;
    if (similarity < best_kth(best, search->request->floor)) return OK;
    Match *match = buffer_extend(&search->matches, sizeof *match);
    if (!match) return NO_MEMORY;
    *match = (Match){similarity, row->row_id, {row->payload.data + head, row->payload.size - head}};
    return best_add(best, similarity);
}

static void fetch_block_header(const Search *search, uint64_t row_id) {
    const uint8_t *block = cached_pointer(&search->contents->blocks, row_id >> search->contents->block_shift);
    size_t rows = (size_t)3 << search->contents->block_shift >> 1; /* about */
    if (block) cpu_prefetch(block, BLOCK_HEADER + 12 * (rows < 48 ? rows : 48));
}

Status score_rows(Search *search, const uint64_t *row_ids, size_t count, Best *best) {
    const Source *source = search->source;
    Row rows[RERANK_BATCH];
    Status status =
        source->prefetch && count ? source->prefetch(source->context, TABLE_BLOCKS, row_ids, count) : OK;
    for (size_t i = 0; i < count; i++) fetch_block_header(search, row_ids[i]);
    for (size_t i = 0; i < count && !status; i++) status = locate(search, row_ids[i], rows + i);
    for (size_t i = 0; i < count && !status; i++) status = score_row(search, rows + i, best);
    return status;
}

/* Moves the candidates that may matter to the front, best first, and counts them. */
static size_t sort_candidates(Search *search, Candidate *candidates) {
    size_t count = 0;
    for (size_t i = 0; i < search->shortlist.candidates.size / sizeof *candidates; i++)
        if (may_matter(search, candidates + i)) candidates[count++] = candidates[i];
    if (count) qsort(candidates, count, sizeof *candidates, by_estimate);
    search->shortlist.candidates.size = 0;
    return count;
}

Status rerank(Search *search) {
    const Request *request = search->request;
    Candidate *candidates = search->shortlist.candidates.data;
    size_t count = sort_candidates(search, candidates), repeats = 0;
    Best best = {.k = request->k};
    Status status = OK;
    set_kth_score(search, search->floor);
    for (size_t i = 0; i < count && i < RERANK_BATCH; i++) fetch_block_header(search, candidates[i].row_id);
    for (size_t at = 0; at < count && !status;) {
        /* The first k are needed anyway. A few more at a time are worth it too, as their vectors are on their
           way together, and more so from disk. */
        size_t more = search->source->prefetch ? RERANK_BATCH / 4 : RERANK_BATCH / 8, listed = 0;
        size_t wanted = at < request->k ? request->k - at + (search->source->prefetch ? more : 0) : more;
        uint64_t row_ids[RERANK_BATCH];
        for (; at < count && listed < wanted && listed < RERANK_BATCH; at++) {
            /* Equal codes mean equal vectors, of which k are enough. But off the sphere, a similarity
               can be far finer than a code. */
            bool repeat = at && search->filters->metric == COSINE &&
                          candidates[at].estimate == candidates[at - 1].estimate &&
                          candidates[at].mul == candidates[at - 1].mul;
            repeats = repeat ? repeats + 1 : 0;
            if (repeats < request->k && may_matter(search, candidates + at))
                row_ids[listed++] = candidates[at].row_id;
        }
        status = score_rows(search, row_ids, listed, &best);
        set_kth_score(search, score_of(&search->scoring, best_kth(&best, request->floor)));
    }
    free(best.heap.data);
    keep_best_matches(&search->matches, request->k);
    return status;
}
