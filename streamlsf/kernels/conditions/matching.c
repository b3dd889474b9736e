#include <stdlib.h>

#include "conditions/selection.h"

enum { POSTINGS_PER_TEST = 8 }; /* read in about the time that testing one row takes */

typedef struct {
    const Selection *selection;
    SegmentReader *reader;
    const SegmentPlan *plan;
} Matcher;

static const Node *node_of(const Matcher *matcher, size_t at) {
    return node_at(&matcher->selection->condition, at);
}

static const OrdinalRange *ranges_of(const Matcher *matcher, const Clause *clause) {
    return (const OrdinalRange *)matcher->selection->ranges.data + clause->first_range;
}

static bool accepts_value(const Matcher *matcher, const Clause *clause, size_t place) {
    const Field *field = &clause->field;
    const OrdinalRange *range = ranges_of(matcher, clause);
    uint64_t ordinal = segment_number(matcher->reader, matcher->plan->segment, field->ordinals_at,
                                      field->ordinal_size, place);
    for (size_t count = clause->ranges; count > 1; count -= count / 2)
        range += range[count / 2].first <= ordinal ? count / 2 : 0;
    return range->first <= ordinal && ordinal < range->stop;
}

static bool test_clause(const Matcher *matcher, const Clause *clause, size_t row) {
    const Field *field = &clause->field;
    const Segment *segment = matcher->plan->segment;
    SegmentReader *reader = matcher->reader;
    if (!field->owners_at) return accepts_value(matcher, clause, row);
    for (size_t place = segment_lower_bound(reader, segment, field->owners_at, 2, field->values, row);
         place < field->values && !reader->status &&
         segment_number(reader, segment, field->owners_at, 2, place) == row;
         place++)
        if (accepts_value(matcher, clause, place)) return true;
    return false;
}

static bool test_node(const Matcher *matcher, size_t at, size_t row) {
    const Node *node = node_of(matcher, at);
    const Clause *clause = matcher->plan->clauses + at;
    if (clause->known != SOME) return (clause->known == EVERY) != node->negated;
    if (!is_group(node)) return test_clause(matcher, clause, row) != node->negated;
    bool all = node->kind == ALL_OF;
    for (size_t i = at + 1; i < node->stop; i = node_of(matcher, i)->stop)
        if (test_node(matcher, i, row) != all) return !all != node->negated;
    return all != node->negated;
}

bool selection_test(const Selection *selection, SegmentReader *reader, uint64_t row_id) {
    if (!selection->plan_count) return false;
    const SegmentPlan *plan = selection->plans;
    for (size_t count = selection->plan_count; count > 1; count -= count / 2)
        plan += plan[count / 2].segment->first <= row_id ? count / 2 : 0;
    size_t row = segment_find_row(reader, plan->segment, &plan->header, row_id);
    return row < plan->segment->rows && test_node(&(Matcher){selection, reader, plan}, 0, row);
}

static size_t words_of(const Matcher *matcher) { return bitmap_words(matcher->plan->segment->rows); }

static uint64_t *new_bitmap(const Matcher *matcher) {
    uint64_t *bits = calloc(words_of(matcher), sizeof *bits);
    if (!bits) matcher->reader->status = NO_MEMORY;
    return bits;
}

static void invert(const Matcher *matcher, uint64_t *bits) {
    size_t words = words_of(matcher);
    for (size_t i = 0; i < words; i++) bits[i] = ~bits[i];
    bits[words - 1] &= ~(uint64_t)0 >> (64 * words - matcher->plan->segment->rows);
}

static void set_postings(const Matcher *matcher, const Clause *clause, uint64_t *bits) {
    const Segment *segment = matcher->plan->segment;
    for (const OrdinalRange *range = ranges_of(matcher, clause);
         range < ranges_of(matcher, clause) + clause->ranges; range++)
        for (size_t at = range->first_posting; at < range->posting_stop;) {
            Span run = segment_run(matcher->reader, segment, clause->field.postings_at + 2 * at,
                                   2 * (range->posting_stop - at));
            if (run.size < 2) return;
            for (size_t i = 0, rows = segment->rows; i + 1 < run.size; i += 2) {
                size_t row = load_u16(run.data + i);
                if (row < rows) bits[row / 64] |= (uint64_t)1 << row % 64;
            }
            at += run.size / 2;
        }
}

static uint64_t *list_node(const Matcher *, size_t at);

static float share_of(const Matcher *matcher, size_t at) {
    return node_of(matcher, at)->negated ? 1 - matcher->plan->clauses[at].share
                                         : matcher->plan->clauses[at].share;
}

static void keep_matching(const Matcher *matcher, size_t at, uint64_t *bits) {
    size_t words = words_of(matcher);
    if (ops->count_bits(bits, words) * POSTINGS_PER_TEST < matcher->plan->clauses[at].cost) {
        for (size_t word = 0; word < words; word++)
            for (uint64_t left = bits[word]; left; left &= left - 1)
                if (!test_node(matcher, at, 64 * word + (size_t)__builtin_ctzll(left)))
                    bits[word] ^= left & -left;
        return;
    }
    uint64_t *others = list_node(matcher, at);
    for (size_t word = 0; others && word < words; word++) bits[word] &= others[word];
    free(others);
}

static uint64_t *list_all_of(const Matcher *matcher, size_t at) {
    size_t stop = node_of(matcher, at)->stop, narrowest = at + 1;
    for (size_t i = at + 1; i < stop; i = node_of(matcher, i)->stop)
        narrowest = share_of(matcher, i) < share_of(matcher, narrowest) ? i : narrowest;
    uint64_t *bits = list_node(matcher, narrowest);
    for (size_t i = at + 1; bits && i < stop; i = node_of(matcher, i)->stop)
        if (i != narrowest && matcher->plan->clauses[i].known == SOME) keep_matching(matcher, i, bits);
    return bits;
}

static uint64_t *list_any_of(const Matcher *matcher, size_t at) {
    uint64_t *bits = new_bitmap(matcher);
    for (size_t i = at + 1; bits && i < node_of(matcher, at)->stop; i = node_of(matcher, i)->stop) {
        if (matcher->plan->clauses[i].known != SOME) continue;
        if (!is_group(node_of(matcher, i)) && !node_of(matcher, i)->negated) {
            set_postings(matcher, matcher->plan->clauses + i, bits);
            continue;
        }
        uint64_t *others = list_node(matcher, i);
        for (size_t word = 0, words = words_of(matcher); others && word < words; word++)
            bits[word] |= others[word];
        free(others);
    }
    return bits;
}

/* NULL only after a fault. */
static uint64_t *list_node(const Matcher *matcher, size_t at) {
    const Node *node = node_of(matcher, at);
    const Clause *clause = matcher->plan->clauses + at;
    bool open = clause->known == SOME;
    uint64_t *bits = !open || !is_group(node) ? new_bitmap(matcher)
                     : node->kind == ALL_OF   ? list_all_of(matcher, at)
                                              : list_any_of(matcher, at);
    if (bits && open && !is_group(node)) set_postings(matcher, clause, bits);
    if (bits && node->negated != (clause->known == EVERY)) invert(matcher, bits);
    return bits;
}

/* Looks up whichever are fewer: the deleted rows among the matches, or the matches among the deleted rows. */
static void clear_deleted(SegmentReader *reader, SegmentPlan *plan, Sorted deleted) {
    const Segment *segment = plan->segment;
    size_t first = lower_bound(deleted, segment->first);
    deleted = (Sorted){deleted.values + first, lower_bound(deleted, segment->stop) - first};
    if (deleted.count < 4 * plan->match_count) {
        for (size_t i = 0; i < deleted.count; i++) {
            size_t row = segment_find_row(reader, segment, &plan->header, deleted.values[i]);
            if (row < segment->rows) plan->matches[row / 64] &= ~((uint64_t)1 << row % 64);
        }
        return;
    }
    for (size_t word = 0; word < bitmap_words(segment->rows); word++)
        for (uint64_t left = plan->matches[word]; left; left &= left - 1) {
            size_t row = 64 * word + (size_t)__builtin_ctzll(left);
            if (contains(deleted, segment_row_id(reader, segment, &plan->header, row)))
                plan->matches[word] ^= left & -left;
        }
}

Status selection_list(Selection *selection, SegmentReader *reader) {
    bool negated = node_at(&selection->condition, 0)->negated;
    for (size_t i = 0; i < selection->plan_count && !selection->listed && !reader->status; i++) {
        SegmentPlan *plan = selection->plans + i;
        size_t words = bitmap_words(plan->segment->rows);
        if (plan->clauses->known == (negated ? EVERY : NONE)) continue;
        free(plan->matches); /* of an attempt that failed */
        if (!(plan->matches = list_node(&(Matcher){selection, reader, plan}, 0))) break;
        plan->match_count = ops->count_bits(plan->matches, words);
        for (size_t run = 0; run < selection->deleted->count; run++)
            clear_deleted(reader, plan, selection->deleted->runs[run]);
        plan->match_count = ops->count_bits(plan->matches, words);
    }
    selection->listed = !reader->status;
    return reader->status;
}
