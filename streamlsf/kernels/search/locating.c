/* Where a query's buckets, logged entries and vectors lie: from the caches, or else fetched and checked. */
#include "search/search.h"

Status locate_bucket(Search *search, uint64_t name, const Spans **pages) {
    const Source *source = search->source;
    *pages = find_bucket(source->cached, name);
    bool is_current = *pages && (*pages)->version == version_of(search->contents->rewritten_buckets, name);
    if (!is_current) return source->bucket(source->context, name, pages);
    return search->contents->checks_caches ? source->check_bucket(source->context, name, *pages) : OK;
}

LogWalk walk_log(const Contents *contents, size_t part, uint64_t name) {
    const LogIndex *index = contents->logs[part];
    uint64_t start = name < contents->merged_buckets ? contents->merged_log_stop : contents->log_start;
    return (LogWalk){index, first_node(index, name), name,
                     start > contents->log_start ? start : contents->log_start,
                     part ? contents->log_end : contents->first_log_end};
}

/* A full chunk never changes again, so it is checked once and its address is cached. While some of its rows
   are still in the journal it has no address, and a copy is cached under a version of its own. */
static Status locate_chunk(Search *search, uint64_t chunk, const uint8_t **rows) {
    const Contents *contents = search->contents;
    uint64_t stop = (chunk + 1) * contents->chunk_rows;
    uint64_t left = contents->log_end - chunk * contents->chunk_rows;
    bool is_last = stop > contents->log_end, is_final = stop <= contents->first_log_end;
    bool is_copied = stop > contents->stable_log_end;
    PointerCache cache = contents->chunks;
    if (is_copied) cache.stable_size = SIZE_MAX;
    const uint8_t *cached = is_final  ? cached_pointer(&cache, chunk, is_copied)
                            : is_last ? contents->last->chunk
                                      : NULL;
    if ((*rows = cached) && !contents->checks_caches) return OK;
    Span bytes;
    Status status = search->source->chunk(search->source->context, chunk, &bytes);
    if (status) return status;
    uint64_t count = is_last ? left : contents->chunk_rows;
    if (bytes.size != count * entry_bytes(search->filters->width) + CHECKSUM_BYTES ||
        !has_valid_checksum(bytes))
        return DAMAGED;
    if (cached) return is_same_value(cached, bytes, cache.stable_size) ? OK : STALE;
    if (is_final) cache_value(&cache, chunk, is_copied, bytes);
    if (is_last) copy_once(&contents->last->chunk, bytes);
    *rows = bytes.data;
    return OK;
}

Status locate_logged(Search *search, const uint64_t *positions, size_t count, const uint8_t **rows) {
    uint64_t chunk_rows = search->contents->chunk_rows;
    size_t size = entry_bytes(search->filters->width);
    for (size_t i = 0; i < count; i++) {
        Status status = locate_chunk(search, positions[i] / chunk_rows, rows + i);
        if (status) return status;
        rows[i] += positions[i] % chunk_rows * size;
    }
    return OK;
}

void prefetch_bucket(Search *search, uint64_t name) {
    enum { MOST_CHUNKS = 256 };
    const Contents *contents = search->contents;
    Prefetch *prefetch = search->source->prefetch;
    if (!prefetch_is_on(prefetch)) return;
    prefetch_values(prefetch, TABLE_BUCKETS, &name, 1);
    if (!contents->log_parts) return;
    uint64_t chunks[MOST_CHUNKS];
    LogWalk walk = walk_log(contents, 0, name);
    size_t count = log_walk_next(&walk, chunks, MOST_CHUNKS);
    for (size_t i = 0; i < count; i++) chunks[i] /= contents->chunk_rows;
    prefetch_values(prefetch, TABLE_CHUNKS, chunks, count);
}

void approach_bucket(const Search *search, uint64_t name, size_t stage) {
    const BucketTable *cached = search->source->cached;
    const LogIndex *log = search->contents->log_parts ? search->contents->logs[0] : NULL;
    if (stage == 0) {
        __builtin_prefetch(cached->slots + first_slot(cached, name));
        if (log) __builtin_prefetch(first_node(log, name));
        return;
    }
    const Spans *pages = find_bucket(cached, name);
    if (stage == 1) {
        if (pages) cpu_prefetch((const uint8_t *)pages, sizeof *pages + 2 * sizeof(Span));
        if (log) __builtin_prefetch(log->nodes + first_node(log, name)->next);
        return;
    }
    /* Just a line of each page, for the walk of the page tables: that takes longer than loading the rest. */
    for (size_t i = 0; pages && i < pages->count && i < 4; i++) __builtin_prefetch(pages->spans[i].data);
}

/* A slot's block has a row in the slot's range of row ids or in the range before. So it has not moved while
   the version of both ranges is one and the same. Two slots, around the cursor, have no such version. */
static bool version_of_slot(const Contents *contents, uint64_t slot, uint64_t *version) {
    uint64_t lowest = slot ? (slot - 1) << contents->block_shift : 0;
    *version = version_of(contents->rewritten_records, lowest);
    return *version == version_of(contents->rewritten_records, ((slot + 1) << contents->block_shift) - 1);
}

static const uint8_t *cached_block(const Contents *contents, uint64_t slot) {
    uint64_t version;
    if (!version_of_slot(contents, slot, &version)) return contents->last->unversioned[slot % 2];
    return cached_pointer(&contents->blocks, slot, version);
}

static bool find_in(const Search *search, const uint8_t *data, uint64_t row_id, Row *row) {
    if (!data) return false;
    Block block = block_reopen(data);
    return block_find(&block, row_id, vector_bytes(search), row);
}

/* A slot points to the block that holds the first row id of the slot's range. So a row is in that block, or
   in the next slot's. Returns the block. */
static const uint8_t *find_cached(const Search *search, uint64_t row_id, Row *row) {
    const Contents *contents = search->contents;
    for (uint64_t next = 0; next < 2; next++) {
        const uint8_t *data = cached_block(contents, (row_id >> contents->block_shift) + next);
        if (find_in(search, data, row_id, row)) return data;
    }
    const uint8_t *last = contents->last->block;
    return find_in(search, last, row_id, row) ? last : NULL;
}

static void cache_block(const Contents *contents, uint64_t row_id, const Block *block, Span bytes) {
    uint64_t last = block_row_id(block, block->count - 1), slot = row_id >> contents->block_shift, version;
    slot += slot << contents->block_shift < block_row_id(block, 0);
    if (last == contents->last_row_id) copy_once(&contents->last->block, bytes);
    if (last >= contents->last_row_id) return;
    if (version_of_slot(contents, slot, &version))
        cache_value(&contents->blocks, slot, version, bytes);
    else
        copy_once(contents->last->unversioned + slot % 2, bytes);
}

Status locate_record(Search *search, uint64_t row_id, Row *row) {
    const Contents *contents = search->contents;
    const uint8_t *cached = find_cached(search, row_id, row);
    if (cached && !contents->checks_caches) return OK;
    Span bytes, remembered = cached ? row->payload : (Span){0};
    Block block;
    Status status = search->source->block(search->source->context, row_id, &bytes);
    if (status) return status;
    if (!block_open(bytes, &block) || !block_find(&block, row_id, vector_bytes(search), row)) return DAMAGED;
    if (!cached) return cache_block(contents, row_id, &block, bytes), OK;
    /* The last block may be cached as a copy, or as a later state has closed it. */
    if (block_row_id(&block, block.count - 1) >= contents->last_row_id)
        return is_same_value(remembered.data, row->payload, SIZE_MAX) ? OK : STALE;
    bool is_copy = cached == contents->last->unversioned[0] || cached == contents->last->unversioned[1];
    return is_same_value(cached, bytes, is_copy ? SIZE_MAX : contents->blocks.stable_size) ? OK : STALE;
}

void approach_record(const Search *search, uint64_t row_id) {
    const uint8_t *block = cached_block(search->contents, row_id >> search->contents->block_shift);
    size_t rows = (size_t)3 << search->contents->block_shift >> 1; /* about */
    if (block) cpu_prefetch(block, BLOCK_HEADER + 12 * (rows < 48 ? rows : 48));
}
