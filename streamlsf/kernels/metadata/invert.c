/* Sorts what a builder has collected by field and term, and writes it in the layout of segment.h. */
#include <stdlib.h>

#include "metadata/segment_builder.h"

/* One field's terms in order, and its occurrences in the order of their rows. */
typedef struct {
    const Dictionary *dictionary;
    const uint32_t *terms;
    const Occurrence *occurrences;
    uint32_t *ordinals, *cursors; /* by a term's number */
    size_t rows;
    Buffer *out;
} Column;

/* Adds a zeroed array. Aligned, so that no number in it crosses a page's end. */
static uint8_t *add_array(Buffer *out, size_t count, size_t size, uint32_t *at) {
    size_t before = out->size, start = round_up(before, size);
    if (start + count * size > UINT32_MAX / 2 || !buffer_extend(out, start - before + count * size))
        return NULL;
    memset((uint8_t *)out->data + before, 0, out->size - before);
    *at = (uint32_t)start;
    return (uint8_t *)out->data + start;
}

static Status write_terms(const Column *column, Field *field) {
    size_t total = 0;
    bool same_size = true;
    field->term_size = word_at(column->dictionary, column->terms[0])->size;
    for (size_t i = 0; i < field->terms; i++) {
        size_t size = word_at(column->dictionary, column->terms[i])->size;
        same_size &= size == field->term_size;
        total += size;
    }
    if (!same_size && !add_array(column->out, field->terms + 1, 4, &field->term_starts_at)) return NO_MEMORY;
    uint8_t *bytes = add_array(column->out, total, 1, &field->terms_at);
    if (!bytes) return NO_MEMORY;
    uint8_t *starts = (uint8_t *)column->out->data + field->term_starts_at;
    for (size_t i = 0, end = 0; i < field->terms; i++) {
        Span term = word_term(column->dictionary, word_at(column->dictionary, column->terms[i]));
        memcpy(bytes + end, term.data, term.size);
        end += term.size;
        if (!same_size) store_u32(starts + 4 * (i + 1), (uint32_t)end);
    }
    return OK;
}

static Status write_postings(const Column *column, Field *field) {
    bool has_repeats = field->values > field->terms;
    if (has_repeats && !add_array(column->out, field->terms + 1, 4, &field->posting_starts_at))
        return NO_MEMORY;
    uint8_t *postings = add_array(column->out, field->values, 2, &field->postings_at);
    if (!postings) return NO_MEMORY;
    uint8_t *starts = (uint8_t *)column->out->data + field->posting_starts_at;
    for (uint32_t i = 0, end = 0; i < field->terms; i++) {
        column->ordinals[column->terms[i]] = i;
        column->cursors[column->terms[i]] = end;
        end += word_at(column->dictionary, column->terms[i])->count;
        if (has_repeats) store_u32(starts + 4 * (i + 1), end);
    }
    for (size_t i = 0; i < field->values; i++)
        memcpy(postings + 2 * column->cursors[column->occurrences[i].term]++, &column->occurrences[i].row, 2);
    return OK;
}

static Status write_ordinals(const Column *column, Field *field) {
    const Occurrence *occurrences = column->occurrences;
    size_t size = field->ordinal_size = field->terms <= UINT8_MAX ? 1 : field->terms <= UINT16_MAX ? 2 : 4;
    field->single = true;
    for (size_t i = 1; i < field->values; i++) field->single &= occurrences[i].row != occurrences[i - 1].row;
    bool dense = field->single && column->rows * size <= field->values * (size + 2);
    if (!dense && !add_array(column->out, field->values, 2, &field->owners_at)) return NO_MEMORY;
    uint8_t *ordinals =
        add_array(column->out, dense ? column->rows : field->values, size, &field->ordinals_at);
    if (!ordinals) return NO_MEMORY;
    for (size_t row = 0; dense && field->values < column->rows && row < column->rows; row++)
        memcpy(ordinals + row * size, &field->terms, size);
    for (size_t i = 0; i < field->values; i++) {
        memcpy(ordinals + (dense ? occurrences[i].row : i) * size, column->ordinals + occurrences[i].term,
               size);
        if (!dense) memcpy((uint8_t *)column->out->data + field->owners_at + 2 * i, &occurrences[i].row, 2);
    }
    return OK;
}

/* The builder's terms and occurrences, grouped by their fields' numbers. */
typedef struct {
    uint32_t *term_ends, *occurrence_ends, *terms;
    Occurrence *occurrences;
} Grouped;

static void group_by_field(const SegmentBuilder *builder, const Grouped *grouped) {
    const Dictionary *terms = &builder->terms;
    const Occurrence *occurrences = builder->occurrences.data;
    for (size_t i = 0; i < dictionary_size(terms); i++) {
        grouped->term_ends[word_at(terms, i)->group + 1]++;
        grouped->occurrence_ends[word_at(terms, i)->group + 1] += word_at(terms, i)->count;
    }
    for (size_t field = 1; field < dictionary_size(&builder->fields); field++) {
        grouped->term_ends[field] += grouped->term_ends[field - 1];
        grouped->occurrence_ends[field] += grouped->occurrence_ends[field - 1];
    }
    for (uint32_t i = 0; i < dictionary_size(terms); i++)
        grouped->terms[grouped->term_ends[word_at(terms, i)->group]++] = i;
    for (size_t i = 0; i < builder->occurrences.size / sizeof *occurrences; i++)
        grouped->occurrences[grouped->occurrence_ends[word_at(terms, occurrences[i].term)->group]++] =
            occurrences[i];
}

static Status write_field(const Grouped *grouped, size_t number, Column *column, Field *field) {
    uint32_t first_term = number ? grouped->term_ends[number - 1] : 0;
    uint32_t first_occurrence = number ? grouped->occurrence_ends[number - 1] : 0;
    field->terms = grouped->term_ends[number] - first_term;
    field->values = grouped->occurrence_ends[number] - first_occurrence;
    column->terms = grouped->terms + first_term;
    column->occurrences = grouped->occurrences + first_occurrence;
    Status status = dictionary_sort(column->dictionary, grouped->terms + first_term, field->terms);
    if (!status) status = write_terms(column, field);
    if (!status) status = write_postings(column, field);
    return status ? status : write_ordinals(column, field);
}

static Status write_fields(const SegmentBuilder *builder, size_t rows, Buffer *out) {
    size_t count = dictionary_size(&builder->fields), terms = dictionary_size(&builder->terms);
    uint32_t *memory = calloc(1, (3 * (count + 1) + 3 * terms) * sizeof *memory + builder->occurrences.size);
    if (!memory) return NO_MEMORY;
    uint32_t *order = memory, *by_term = memory + 3 * (count + 1);
    Grouped grouped = {order + count + 1, order + 2 * (count + 1), by_term,
                       (Occurrence *)(by_term + 3 * terms)};
    Column column = {&builder->terms, .ordinals = by_term + terms, .cursors = by_term + 2 * terms,
                     .rows = rows, .out = out};
    group_by_field(builder, &grouped);
    for (uint32_t i = 0; i < count; i++) order[i] = i;
    Status status = dictionary_sort(&builder->fields, order, count);
    size_t name_at = out->size; /* the names come first, so that finding a field reads few pages */
    for (size_t i = 0; i < count && !status; i++) {
        Span name = word_term(&builder->fields, word_at(&builder->fields, order[i]));
        status = buffer_append(out, name.data, name.size);
    }
    for (size_t i = 0; i < count && !status; i++) {
        Field field = {(uint32_t)name_at, word_at(&builder->fields, order[i])->size};
        status = write_field(&grouped, order[i], &column, &field);
        memcpy((uint8_t *)out->data + sizeof(SegmentHeader) + i * sizeof field, &field, sizeof field);
        name_at += field.name_size;
    }
    free(memory);
    return status;
}

Status builder_write(SegmentBuilder *builder, Sorted row_ids, bool coded, Buffer *out) {
    SegmentHeader header = {(uint32_t)dictionary_size(&builder->fields)};
    if (!buffer_extend(out, sizeof header + header.fields * sizeof(Field))) return NO_MEMORY;
    Status status = write_fields(builder, row_ids.count, out);
    if (status) return status;
    if (row_ids.values[row_ids.count - 1] - row_ids.values[0] >= row_ids.count) {
        uint8_t *listed = add_array(out, row_ids.count, 8, &header.row_ids_at);
        if (!listed) return NO_MEMORY;
        memcpy(listed, row_ids.values, 8 * row_ids.count);
    }
    if (coded && !add_array(out, 0, 8, &header.codes_at)) return NO_MEMORY;
    memcpy(out->data, &header, sizeof header);
    return OK;
}
