/* Reads the msgpack that metadata and compiled conditions are written in. */
#ifndef STREAMLSF_MSGPACK_H
#define STREAMLSF_MSGPACK_H

#include "kernels.h"

enum { MAX_NESTING = 32 };

/* The extension types of dates and times. Each starts with an instant of INSTANT_BYTES that sorts as bytes.
   times.py has the rest. */
enum { DATE_TYPE = 1, DATETIME_TYPE = 2, INSTANT_BYTES = 12 };

typedef enum { NIL, BOOLEAN, UNSIGNED, NEGATIVE, REAL, STRING, BINARY, INSTANT, ARRAY, MAP } ValueKind;

typedef struct {
    ValueKind kind;
    uint64_t number; /* a boolean, an integer in two's complement, a double's bits, or a container's length */
    Span bytes;
} Value;

/* Takes one value, or a container's header, off the front. False if that is malformed. */
bool read_value(Span *packed, Value *);

#endif
