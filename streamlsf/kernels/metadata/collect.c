/* Flattens metadata into fields and terms. A list stands for each of its elements. */
#include <stdlib.h>

#include "metadata/segment_builder.h"

/* Whether `inner` is the path `outer`, or a field within it. */
static bool lies_within(Span inner, Span outer) {
    return inner.size >= outer.size && !memcmp(inner.data, outer.data, outer.size) &&
           (inner.size == outer.size || inner.data[outer.size] == '.');
}

static bool is_indexed(const SegmentBuilder *builder, Span path) {
    for (size_t i = 0; i < builder->path_count; i++)
        if (lies_within(path, builder->paths[i])) return builder->only_paths;
    return !builder->only_paths;
}

static Status add_term(SegmentBuilder *builder, uint32_t row, uint32_t field, const Value *value) {
    Term term;
    Occurrence occurrence = {.row = row};
    Status status = term_of(value, &builder->hasher, &term);
    if (!status) status = dictionary_add(&builder->terms, field, term_span(&term), &occurrence.term);
    if (status) return status;
    Word *word = word_at(&builder->terms, occurrence.term);
    if (word->count && word->last_row == row) return OK;
    word->count++;
    word->last_row = row;
    return buffer_append(&builder->occurrences, &occurrence, sizeof occurrence);
}

static Status add_entries(SegmentBuilder *, uint32_t row, Span *packed, uint64_t count, size_t depth);

/* `field` is NULL where the path is not indexed. */
static Status add_value(SegmentBuilder *builder, uint32_t row, const uint32_t *field, Span *packed,
                        size_t depth) {
    Value value;
    if (depth > MAX_NESTING || !read_value(packed, &value)) return DAMAGED;
    Status status = OK;
    if (value.kind == ARRAY && value.number) {
        for (uint64_t i = 0; i < value.number && !status; i++)
            status = add_value(builder, row, field, packed, depth + 1);
        return status;
    }
    if (field) status = add_term(builder, row, *field, &value);
    return status || value.kind != MAP ? status : add_entries(builder, row, packed, value.number, depth);
}

static Status add_entry(SegmentBuilder *builder, uint32_t row, Span *packed, size_t depth) {
    Value key;
    if (!read_value(packed, &key) || key.kind != STRING) return DAMAGED;
    if (buffer_append(&builder->path, ".", depth > 0) ||
        buffer_append(&builder->path, key.bytes.data, key.bytes.size))
        return NO_MEMORY;
    key.bytes = (Span){builder->path.data, builder->path.size};
    if (!is_indexed(builder, key.bytes)) return add_value(builder, row, NULL, packed, depth + 1);
    Term name;
    uint32_t field;
    Status status = term_of(&key, &builder->hasher, &name);
    if (!status) status = dictionary_add(&builder->fields, 0, term_span(&name), &field);
    return status ? status : add_value(builder, row, &field, packed, depth + 1);
}

static Status add_entries(SegmentBuilder *builder, uint32_t row, Span *packed, uint64_t count, size_t depth) {
    Status status = OK;
    size_t outer = builder->path.size;
    for (uint64_t i = 0; i < count && !status; i++) {
        status = add_entry(builder, row, packed, depth);
        builder->path.size = outer;
    }
    return status;
}

Status builder_add(SegmentBuilder *builder, uint32_t row, Span metadata) {
    Value top;
    return read_value(&metadata, &top) && top.kind == MAP
               ? add_entries(builder, row, &metadata, top.number, 0)
               : DAMAGED;
}

void builder_free(SegmentBuilder *builder) {
    dictionary_free(&builder->fields);
    dictionary_free(&builder->terms);
    free(builder->occurrences.data);
    free(builder->path.data);
}
