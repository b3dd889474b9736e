/* A `where`, as a tree. conditions/parsing.py checks it, and writes each node as the msgpack array
   [kind, negated, operands...]: a group's operands are nodes, and a clause's are a path and values. */
#ifndef STREAMLSF_CONDITION_H
#define STREAMLSF_CONDITION_H

#include "metadata/terms.h"

typedef enum { ALL_OF, ANY_OF, EQUALS, ABOVE, AT_LEAST, BELOW, AT_MOST, EXISTS, NODE_KINDS } NodeKind;

/* Nodes lie in preorder: a group's first child follows it, and each child's `stop` is the next. */
typedef struct {
    NodeKind kind;
    bool negated;
    size_t stop;
    size_t name;              /* a clause's field, among the condition's terms */
    size_t first_term, terms; /* its operands there, sorted */
} Node;

typedef struct {
    Buffer nodes, terms; /* of Node, and of Span */
    Buffer bytes;
} Condition;

INLINE size_t condition_size(const Condition *condition) { return condition->nodes.size / sizeof(Node); }
INLINE const Node *node_at(const Condition *condition, size_t i) { return (Node *)condition->nodes.data + i; }
INLINE Span condition_term(const Condition *condition, size_t i) {
    return ((Span *)condition->terms.data)[i];
}
INLINE bool is_group(const Node *node) { return node->kind <= ANY_OF; }

/* The condition comes zeroed. */
Status condition_read(Condition *, Span program, const Hasher *);
void condition_free(Condition *);

#endif
