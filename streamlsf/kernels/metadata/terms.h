/* A term is a value as the metadata index holds it: a tag, then bytes that sort as the values do. */
#ifndef STREAMLSF_TERMS_H
#define STREAMLSF_TERMS_H

#include "metadata/msgpack.h"

/* Of a longer string only the start sorts, and a digest stands for the rest. */
enum {
    ORDERED_STRING_BYTES = 128,
    DIGEST_BYTES = 16,
    MAX_TERM_BYTES = 1 + ORDERED_STRING_BYTES + DIGEST_BYTES
};

typedef struct {
    size_t size;
    uint8_t bytes[MAX_TERM_BYTES];
} Term;

/* A hash for which nobody can find two inputs with the same digest. */
typedef struct {
    void *context;
    Status (*digest)(void *, Span, uint8_t digest[DIGEST_BYTES]);
} Hasher;

/* A container or NaN gets a term that equals no operand. A field's name is the term of its dotted path. */
Status term_of(const Value *, const Hasher *, Term *);

INLINE Span term_span(const Term *term) { return (Span){term->bytes, term->size}; }

INLINE int compare_terms(Span left, Span right) {
    int order = memcmp(left.data, right.data, left.size < right.size ? left.size : right.size);
    return order ? order : (left.size > right.size) - (left.size < right.size);
}

#endif
