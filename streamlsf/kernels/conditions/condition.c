#include "conditions/condition.h"

#include <stdlib.h>

/* Until all are read the bytes may move, so a term's span holds only its size. */
static Status read_term(Condition *condition, Span *program, const Hasher *hasher) {
    Value value;
    Term term;
    if (!read_value(program, &value) || value.kind == ARRAY || value.kind == MAP) return DAMAGED;
    Status status = term_of(&value, hasher, &term);
    if (!status) status = buffer_append(&condition->bytes, term.bytes, term.size);
    return status ? status : buffer_append(&condition->terms, &(Span){NULL, term.size}, sizeof(Span));
}

static Status read_node(Condition *condition, Span *program, const Hasher *hasher, size_t depth) {
    Value array, kind, negated;
    if (depth > 4 * MAX_NESTING || !read_value(program, &array) || array.kind != ARRAY || array.number < 2 ||
        !read_value(program, &kind) || kind.kind != UNSIGNED || kind.number >= NODE_KINDS ||
        !read_value(program, &negated) || negated.kind != BOOLEAN)
        return DAMAGED;
    size_t at = condition_size(condition), operands = array.number - 2,
           name = condition->terms.size / sizeof(Span);
    Node node = {(NodeKind)kind.number, negated.number, 0, name, name + 1, operands - 1};
    if (!is_group(&node) && (node.kind == EQUALS ? !operands : operands != (node.kind == EXISTS ? 1 : 2)))
        return DAMAGED;
    Status status = buffer_append(&condition->nodes, &node, sizeof node);
    for (size_t i = 0; i < operands && !status; i++)
        status = is_group(&node) ? read_node(condition, program, hasher, depth + 1)
                                 : read_term(condition, program, hasher);
    if (!status) ((Node *)condition->nodes.data)[at].stop = condition_size(condition);
    return status;
}

static int by_term(const void *left, const void *right) {
    return compare_terms(*(Span *)left, *(Span *)right);
}

Status condition_read(Condition *condition, Span program, const Hasher *hasher) {
    Status status = read_node(condition, &program, hasher, 0);
    if (status) return status;
    Span *terms = condition->terms.data;
    for (size_t i = 0, offset = 0; i < condition->terms.size / sizeof *terms; offset += terms[i++].size)
        terms[i].data = (uint8_t *)condition->bytes.data + offset;
    for (size_t i = 0; i < condition_size(condition); i++) {
        const Node *node = node_at(condition, i);
        if (node->kind == EQUALS) qsort(terms + node->first_term, node->terms, sizeof *terms, by_term);
    }
    return OK;
}

void condition_free(Condition *condition) {
    free(condition->nodes.data);
    free(condition->terms.data);
    free(condition->bytes.data);
}
