#include "metadata/segment.h"

#include <stdlib.h>

static size_t page_length(const Segment *segment, size_t page) {
    size_t left = segment->size - page * segment->page_size;
    return left < segment->page_size ? left : segment->page_size;
}

static bool is_copied(const Segment *segment, size_t page) {
    return page_length(segment, page) + CHECKSUM_BYTES < segment->stable_size;
}

void segment_free(Segment *segment) {
    for (size_t page = 0; segment->pages && page < segment_pages(segment); page++)
        if (is_copied(segment, page)) free((void *)segment->pages[page]);
    free((void *)segment->pages);
}

/* A page's checksum also covers the numbers of its segment and of itself, as they stand in its key. */
static bool page_is_intact(const Segment *segment, size_t page, Span bytes) {
    uint64_t numbers[] = {__builtin_bswap64(segment->number), __builtin_bswap64(page)};
    size_t length = page_length(segment, page);
    uint32_t seed = ops->crc32c(0, (const uint8_t *)numbers, sizeof numbers);
    return bytes.size == length + CHECKSUM_BYTES &&
           ops->crc32c(seed, bytes.data, length) == load_u32(bytes.data + length);
}

static const uint8_t *fetch_page(SegmentReader *reader, const Segment *segment, size_t page) {
    Span bytes;
    if (!reader->status) reader->status = reader->page(reader->context, segment->number, page, &bytes);
    if (!reader->status && !page_is_intact(segment, page, bytes)) reader->status = DAMAGED;
    if (reader->status) return NULL;
    uint8_t *copy = NULL;
    if (is_copied(segment, page)) {
        if (!(copy = malloc(bytes.size))) return reader->status = NO_MEMORY, NULL;
        bytes.data = memcpy(copy, bytes.data, bytes.size);
    }
    const uint8_t *earlier = NULL;
    if (atomic_compare_exchange_strong(segment->pages + page, &earlier, bytes.data)) return bytes.data;
    free(copy); /* another thread was quicker */
    return earlier;
}

Span segment_run(SegmentReader *reader, const Segment *segment, size_t offset, size_t size) {
    if (offset >= segment->size || size > segment->size - offset) {
        reader->status = reader->status ? reader->status : DAMAGED;
        return (Span){0};
    }
    uint32_t page = (uint32_t)offset / (uint32_t)segment->page_size;
    size_t within = offset - page * segment->page_size, left = segment->page_size - within;
    const uint8_t *data = atomic_load_explicit(segment->pages + page, memory_order_acquire);
    if (!data && !(data = fetch_page(reader, segment, page))) return (Span){0};
    return (Span){data + within, size < left ? size : left};
}

const uint8_t *segment_bytes(SegmentReader *reader, const Segment *segment, size_t offset, size_t size,
                             void *scratch) {
    for (size_t done = 0; done < size;) {
        Span run = segment_run(reader, segment, offset + done, size - done);
        if (run.size == size) return run.data;
        if (!run.size) return memset(scratch, 0, size);
        memcpy((uint8_t *)scratch + done, run.data, run.size);
        done += run.size;
    }
    return scratch;
}

uint64_t segment_number(SegmentReader *reader, const Segment *segment, size_t array_at, size_t size,
                        size_t index) {
    uint8_t scratch[8];
    const uint8_t *bytes = segment_bytes(reader, segment, array_at + index * size, size, scratch);
    return size == 1 ? *bytes : size == 2 ? load_u16(bytes) : size == 4 ? load_u32(bytes) : load_u64(bytes);
}

size_t segment_lower_bound(SegmentReader *reader, const Segment *segment, size_t array_at, size_t size,
                           size_t count, uint64_t value) {
    size_t low = 0;
    while (low < count) {
        size_t middle = low + (count - low) / 2;
        if (segment_number(reader, segment, array_at, size, middle) < value)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

SegmentHeader segment_header(SegmentReader *reader, const Segment *segment) {
    SegmentHeader header;
    memmove(&header, segment_bytes(reader, segment, 0, sizeof header, &header), sizeof header);
    return header;
}

uint64_t segment_row_id(SegmentReader *reader, const Segment *segment, const SegmentHeader *header,
                        size_t row) {
    return header->row_ids_at ? segment_number(reader, segment, header->row_ids_at, 8, row)
                              : segment->first + row;
}

size_t segment_find_row(SegmentReader *reader, const Segment *segment, const SegmentHeader *header,
                        uint64_t row_id) {
    uint64_t row = header->row_ids_at
                       ? segment_lower_bound(reader, segment, header->row_ids_at, 8, segment->rows, row_id)
                       : row_id - segment->first;
    return row < segment->rows && segment_row_id(reader, segment, header, row) == row_id ? row
                                                                                         : segment->rows;
}

static Span read_term(SegmentReader *reader, const Segment *segment, size_t offset, size_t size,
                      Term *scratch) {
    size = size < MAX_TERM_BYTES ? size : MAX_TERM_BYTES;
    return (Span){segment_bytes(reader, segment, offset, size, scratch->bytes), size};
}

bool segment_find_field(SegmentReader *reader, const Segment *segment, const SegmentHeader *header, Span name,
                        Field *field) {
    for (size_t low = 0, high = header->fields; low < high;) {
        size_t middle = low + (high - low) / 2, offset = sizeof *header + middle * sizeof *field;
        Term scratch;
        memmove(field, segment_bytes(reader, segment, offset, sizeof *field, field), sizeof *field);
        int order =
            compare_terms(read_term(reader, segment, field->name_at, field->name_size, &scratch), name);
        if (order < 0) low = middle + 1;
        if (order > 0) high = middle;
        if (order) continue;
        bool sound = field->ordinal_size == 1 || field->ordinal_size == 2 || field->ordinal_size == 4;
        if (!sound && !reader->status) reader->status = DAMAGED;
        return sound;
    }
    return false;
}

Span field_term(SegmentReader *reader, const Segment *segment, const Field *field, size_t ordinal,
                Term *scratch) {
    size_t start = ordinal * field->term_size, size = field->term_size;
    if (field->term_starts_at) {
        const uint8_t *starts =
            segment_bytes(reader, segment, field->term_starts_at + 4 * ordinal, 8, scratch->bytes);
        start = load_u32(starts);
        size = load_u32(starts + 4) - start;
    }
    return read_term(reader, segment, field->terms_at + start, size, scratch);
}

size_t field_lower_bound(SegmentReader *reader, const Segment *segment, const Field *field, Span term,
                         size_t start) {
    Term scratch;
    /* The ends first: values that ascend with time lie outside most segments, and the next operand of a long
       $in is often below the next term. */
    size_t low = start + 1, high = field->terms - 1;
    if (start >= field->terms ||
        compare_terms(field_term(reader, segment, field, start, &scratch), term) >= 0)
        return start;
    if (compare_terms(field_term(reader, segment, field, high, &scratch), term) < 0) return field->terms;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (compare_terms(field_term(reader, segment, field, middle, &scratch), term) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

size_t field_posting_start(SegmentReader *reader, const Segment *segment, const Field *field,
                           size_t ordinal) {
    return field->posting_starts_at ? segment_number(reader, segment, field->posting_starts_at, 4, ordinal)
                                    : ordinal;
}
