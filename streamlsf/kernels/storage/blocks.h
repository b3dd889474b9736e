/* Blocks of rows by row id: count, ascending row ids, where each row ends, then the rows.
   A row is its checksum (of row id and payload) and its payload. */
#ifndef STREAMLSF_BLOCKS_H
#define STREAMLSF_BLOCKS_H

#include "kernels.h"

enum { BLOCK_HEADER = 4, ROW_OVERHEAD = 8 + 4 + CHECKSUM_BYTES };

typedef struct {
    size_t count, rows_size;
    const uint8_t *row_ids, *ends, *rows;
} Block;

typedef struct {
    uint64_t row_id;
    Span payload;
} Row;

bool block_open(Span, Block *);
/* For a block that has been opened before, and has not changed. */
Block block_reopen(const uint8_t *data);
INLINE uint64_t block_row_id(const Block *block, size_t i) { return load_u64(block->row_ids + 8 * i); }
/* Checks the row's bounds, and that its payload has at least `head` bytes. */
bool block_row(const Block *, size_t i, size_t head, Row *);
bool block_find(const Block *, uint64_t row_id, size_t head, Row *);
bool row_is_intact(const Row *);
/* Appends the Rows whose ids are inside the set, or those outside it. Their checksums are not checked. */
Status block_select(Span block, Sorted set, bool inside, size_t head, Buffer *rows);

/* Rows as columns: a head of one size each, and tails that end at `ends`. */
typedef struct {
    const uint64_t *row_ids;
    const uint8_t *heads, *tails;
    const int64_t *ends;
    size_t head;
} Columns;

size_t block_bytes(const Columns *, size_t first, size_t stop);
void block_write(uint8_t *block, const Columns *, size_t first, size_t stop);

#endif
