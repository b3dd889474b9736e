#include "storage/blocks.h"

Block block_reopen(const uint8_t *data) {
    Block block = {.count = load_u32(data), .row_ids = data + BLOCK_HEADER};
    block.ends = block.row_ids + 8 * block.count;
    block.rows = block.ends + 4 * block.count;
    block.rows_size = load_u32(block.rows - 4);
    return block;
}

bool block_open(Span bytes, Block *block) {
    if (bytes.size < BLOCK_HEADER) return false;
    size_t count = load_u32(bytes.data);
    if (!count || count > (bytes.size - BLOCK_HEADER) / ROW_OVERHEAD) return false;
    *block = block_reopen(bytes.data);
    return block->rows_size == bytes.size - BLOCK_HEADER - 12 * count;
}

bool block_row(const Block *block, size_t i, size_t head, Row *row) {
    size_t start = (i ? (size_t)load_u32(block->ends + 4 * (i - 1)) : 0) + CHECKSUM_BYTES;
    size_t end = load_u32(block->ends + 4 * i);
    if (end > block->rows_size || end < start || end - start < head) return false;
    *row = (Row){block_row_id(block, i), {block->rows + start, end - start}};
    return true;
}

bool block_find(const Block *block, uint64_t row_id, size_t head, Row *row) {
    for (size_t i = 0; i < block->count; i++)
        if (block_row_id(block, i) == row_id) return block_row(block, i, head, row);
    return false;
}

Status block_select(Span bytes, Sorted set, bool inside, size_t head, Buffer *rows) {
    Block block;
    if (!block_open(bytes, &block)) return DAMAGED;
    size_t at = lower_bound(set, block_row_id(&block, 0));
    for (size_t i = 0; i < block.count; i++) {
        uint64_t row_id = block_row_id(&block, i);
        if (i && row_id <= block_row_id(&block, i - 1)) return DAMAGED;
        while (at < set.count && set.values[at] < row_id) at++;
        if ((at < set.count && set.values[at] == row_id) != inside) continue;
        Row *row = buffer_extend(rows, sizeof *row);
        if (!row) return NO_MEMORY;
        if (!block_row(&block, i, head, row)) return DAMAGED;
    }
    return OK;
}

static uint32_t row_checksum(const Row *row) {
    return ops->crc32c(ops->crc32c(0, (const uint8_t *)&row->row_id, 8), row->payload.data,
                       row->payload.size);
}

bool row_is_intact(const Row *row) {
    return row_checksum(row) == load_u32(row->payload.data - CHECKSUM_BYTES);
}

static size_t tail_start(const Columns *columns, size_t row) {
    return row ? (size_t)columns->ends[row - 1] : 0;
}

size_t block_bytes(const Columns *columns, size_t first, size_t stop) {
    return BLOCK_HEADER + (stop - first) * (ROW_OVERHEAD + columns->head) + tail_start(columns, stop) -
           tail_start(columns, first);
}

void block_write(uint8_t *block, const Columns *columns, size_t first, size_t stop) {
    size_t count = stop - first;
    uint8_t *ends = block + BLOCK_HEADER + 8 * count, *rows = ends + 4 * count, *out = rows;
    store_u32(block, (uint32_t)count);
    memcpy(block + BLOCK_HEADER, columns->row_ids + first, 8 * count);
    for (size_t i = first; i < stop; i++) {
        size_t tail = tail_start(columns, i + 1) - tail_start(columns, i);
        uint8_t *payload = out + CHECKSUM_BYTES;
        memcpy(payload, columns->heads + i * columns->head, columns->head);
        memcpy(payload + columns->head, columns->tails + tail_start(columns, i), tail);
        store_u32(out, row_checksum(&(Row){columns->row_ids[i], {payload, columns->head + tail}}));
        out = payload + columns->head + tail;
        store_u32(ends + 4 * (i - first), (uint32_t)(out - rows));
    }
}
