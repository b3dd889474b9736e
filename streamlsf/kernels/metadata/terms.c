#include "metadata/terms.h"

#include <math.h>

#define SIGN_BIT ((uint64_t)1 << 63)

static void append(Term *term, const void *data, size_t size) {
    memcpy(term->bytes + term->size, data, size);
    term->size += size;
}

static void append_real(Term *term, double real) {
    uint64_t bits;
    real = real == 0 ? 0 : real; /* −0 equals 0 */
    memcpy(&bits, &real, sizeof bits);
    bits = __builtin_bswap64(bits & SIGN_BIT ? ~bits : bits | SIGN_BIT);
    append(term, &bits, sizeof bits);
}

/* The largest double that is not above it, then what is left, if anything: 1 equals 1.0, but 2**63 − 1 does
   not equal 2.0**63. */
static void append_integer(Term *term, const Value *value) {
    __int128 exact = value->kind == NEGATIVE ? (__int128)(int64_t)value->number : (__int128)value->number;
    double below = value->kind == NEGATIVE ? (double)(int64_t)value->number : (double)value->number;
    if (fabs(below) < 0x1p53) return append_real(term, below);
    if ((__int128)below > exact) below = nextafter(below, -INFINITY);
    uint16_t rest = __builtin_bswap16((uint16_t)(exact - (__int128)below));
    append_real(term, below);
    if (rest) append(term, &rest, sizeof rest);
}

static Status append_string(Term *term, Span text, const Hasher *hasher) {
    append(term, text.data, text.size < ORDERED_STRING_BYTES ? text.size : ORDERED_STRING_BYTES);
    if (text.size <= ORDERED_STRING_BYTES) return OK;
    term->size = MAX_TERM_BYTES;
    return hasher->digest(hasher->context, text, term->bytes + MAX_TERM_BYTES - DIGEST_BYTES);
}

Status term_of(const Value *value, const Hasher *hasher, Term *term) {
    static const char tags[] = {[NIL] = 'z',   [BOOLEAN] = 'b', [UNSIGNED] = 'n', [NEGATIVE] = 'n',
                                [REAL] = 'n',  [STRING] = 's',  [BINARY] = 'y',   [INSTANT] = 't',
                                [ARRAY] = 'p', [MAP] = 'p'};
    double real;
    memcpy(&real, &value->number, sizeof real);
    ValueKind kind = value->kind == REAL && isnan(real) ? MAP : value->kind;
    term->bytes[0] = (uint8_t)tags[kind];
    term->size = 1;
    if (kind == BOOLEAN) term->bytes[term->size++] = (uint8_t)value->number;
    if (kind == UNSIGNED || kind == NEGATIVE) append_integer(term, value);
    if (kind == REAL) append_real(term, real);
    if (kind == INSTANT) append(term, value->bytes.data, INSTANT_BYTES);
    return kind == STRING || kind == BINARY ? append_string(term, value->bytes, hasher) : OK;
}
