#include <math.h>
#include <stdlib.h>

#include "conditions/selection.h"

typedef struct {
    Selection *selection;
    SegmentReader *reader;
    const Segment *segment;
    SegmentPlan *plan;
} Planner;

static OrdinalRange *ranges_of(const Planner *planner, const Clause *clause) {
    return (OrdinalRange *)planner->selection->ranges.data + clause->first_range;
}

static void add_range(const Planner *planner, Clause *clause, size_t first, size_t stop) {
    if (first >= stop) return;
    OrdinalRange range = {
        (uint32_t)first, (uint32_t)stop,
        (uint32_t)field_posting_start(planner->reader, planner->segment, &clause->field, first),
        (uint32_t)field_posting_start(planner->reader, planner->segment, &clause->field, stop)};
    if (buffer_append(&planner->selection->ranges, &range, sizeof range))
        planner->reader->status = NO_MEMORY;
    else
        clause->ranges++;
}

static bool has_term(const Planner *planner, const Field *field, size_t ordinal, Span term) {
    Term scratch;
    return ordinal < field->terms &&
           !compare_terms(field_term(planner->reader, planner->segment, field, ordinal, &scratch), term);
}

/* Only what is in the segment's cache already. */
static void load_ahead(const Segment *segment, size_t offset, size_t size) {
    for (size_t stop = offset + size < segment->size ? offset + size : segment->size; offset < stop;) {
        size_t within = offset % segment->page_size, left = segment->page_size - within;
        const uint8_t *page = segment->pages[offset / segment->page_size];
        if (page) cpu_prefetch(page + within, left < stop - offset ? left : stop - offset);
        offset += left;
    }
}

/* A binary search waits for one cache line after another, and each wait is as long as loading many in a row.
 */
static void load_terms_if_few(const Planner *planner, const Field *field, size_t searches) {
    enum { BYTES_PER_SEARCH = 4096 };
    size_t start = field->term_starts_at ? field->term_starts_at : field->terms_at;
    size_t stop = field->posting_starts_at ? field->posting_starts_at : field->postings_at;
    if (stop - start <= searches * BYTES_PER_SEARCH) load_ahead(planner->segment, start, stop - start);
}

static void find_equal(const Planner *planner, const Node *node, Clause *clause) {
    load_terms_if_few(planner, &clause->field, node->terms);
    for (size_t i = 0, ordinal = 0; i < node->terms && ordinal < clause->field.terms; i++) {
        Span term = condition_term(&planner->selection->condition, node->first_term + i);
        ordinal = field_lower_bound(planner->reader, planner->segment, &clause->field, term, ordinal);
        if (!has_term(planner, &clause->field, ordinal, term)) continue;
        add_range(planner, clause, ordinal, ordinal + 1);
        ordinal++;
    }
}

/* Only values of the operand's type compare with it, and those are the terms with its tag. */
static void find_ordered(const Planner *planner, const Node *node, Clause *clause) {
    const Field *field = &clause->field;
    Span term = condition_term(&planner->selection->condition, node->first_term);
    bool upwards = node->kind == ABOVE || node->kind == AT_LEAST;
    uint8_t tag = (uint8_t)(term.data[0] + upwards);
    size_t end = field_lower_bound(planner->reader, planner->segment, field, (Span){&tag, 1}, 0);
    size_t edge = field_lower_bound(planner->reader, planner->segment, field, term, 0);
    edge += (node->kind == ABOVE || node->kind == AT_MOST) && has_term(planner, field, edge, term);
    add_range(planner, clause, upwards ? edge : end, upwards ? end : edge);
}

static void measure_clause(const Planner *planner, Clause *clause) {
    clause->cost = 0;
    for (size_t i = 0; i < clause->ranges; i++)
        clause->cost +=
            ranges_of(planner, clause)[i].posting_stop - ranges_of(planner, clause)[i].first_posting;
    size_t rows = planner->segment->rows;
    clause->share = fminf((float)clause->cost / (float)rows, 1);
    clause->known = !clause->cost ? NONE : clause->field.single && clause->cost == rows ? EVERY : SOME;
    if (clause->known != SOME) clause->cost = 0;
}

static void plan_clause(const Planner *planner, const Node *node, Clause *clause) {
    Span name = condition_term(&planner->selection->condition, node->name);
    clause->first_range = planner->selection->ranges.size / sizeof(OrdinalRange);
    if (segment_find_field(planner->reader, planner->segment, &planner->plan->header, name, &clause->field)) {
        if (node->kind == EQUALS)
            find_equal(planner, node, clause);
        else if (node->kind == EXISTS)
            add_range(planner, clause, 0, clause->field.terms);
        else
            find_ordered(planner, node, clause);
    }
    measure_clause(planner, clause);
}

/* Two broad bounds on a field make one narrow range, unless a row could meet each with another value. */
static bool narrow(const Planner *planner, Clause *kept, Clause *other) {
    if (kept->ranges != 1 || other->ranges != 1 || !kept->field.single ||
        kept->field.name_at != other->field.name_at)
        return false;
    OrdinalRange *range = ranges_of(planner, kept), bound = *ranges_of(planner, other);
    if (bound.first > range->first) range->first = bound.first, range->first_posting = bound.first_posting;
    if (bound.stop < range->stop) range->stop = bound.stop, range->posting_stop = bound.posting_stop;
    kept->ranges = range->first < range->stop;
    measure_clause(planner, kept);
    *other = (Clause){.share = 1, .known = EVERY};
    return true;
}

static void narrow_bounds(const Planner *planner, size_t group) {
    enum { NEARBY = 16 }; /* keeps a huge $and linear */
    const Condition *condition = &planner->selection->condition;
    Clause *clauses = planner->plan->clauses;
    size_t stop = node_at(condition, group)->stop;
    for (size_t i = group + 1; i < stop; i = node_at(condition, i)->stop)
        for (size_t j = node_at(condition, i)->stop; j < stop && j < i + NEARBY;
             j = node_at(condition, j)->stop)
            if (!node_at(condition, i)->negated && !node_at(condition, j)->negated)
                narrow(planner, clauses + i, clauses + j);
}

static void plan_node(const Planner *planner, size_t at) {
    const Condition *condition = &planner->selection->condition;
    const Node *node = node_at(condition, at);
    Clause *clauses = planner->plan->clauses, *group = clauses + at;
    if (!is_group(node)) return plan_clause(planner, node, group);
    for (size_t i = at + 1; i < node->stop; i = node_at(condition, i)->stop) plan_node(planner, i);
    bool all = node->kind == ALL_OF, decided = false, open = false;
    if (all) narrow_bounds(planner, at);
    /* One child that matches nothing decides ALL_OF, and one that matches everything decides ANY_OF. */
    float undecided = 1;
    for (size_t i = at + 1; i < node->stop; i = node_at(condition, i)->stop) {
        bool flipped = node_at(condition, i)->negated == all;
        undecided *= flipped ? 1 - clauses[i].share : clauses[i].share;
        decided |= clauses[i].known == (flipped ? EVERY : NONE);
        open |= clauses[i].known == SOME;
        group->cost += clauses[i].cost;
    }
    group->share = all ? undecided : 1 - undecided;
    group->known = open && !decided ? SOME : decided == all ? NONE : EVERY;
}

Status selection_plan(Selection *selection, SegmentReader *reader) {
    for (size_t i = 0; i < selection->plan_count && !reader->status; i++) {
        SegmentPlan *plan = selection->plans + i;
        if (!(plan->clauses = calloc(condition_size(&selection->condition), sizeof(Clause))))
            return NO_MEMORY;
        plan->header = segment_header(reader, plan->segment);
        plan_node(&(Planner){selection, reader, plan->segment, plan}, 0);
    }
    return reader->status;
}

float plan_share(const Selection *selection, const SegmentPlan *plan) {
    return node_at(&selection->condition, 0)->negated ? 1 - plan->clauses->share : plan->clauses->share;
}

void selection_free(Selection *selection) {
    for (size_t i = 0; i < selection->plan_count; i++) {
        free(selection->plans[i].clauses);
        free(selection->plans[i].matches);
    }
    free(selection->plans);
    free(selection->ranges.data);
    condition_free(&selection->condition);
}
