#include "metadata/msgpack.h"

static bool take(Span *packed, size_t size, Span *taken) {
    if (size > packed->size) return false;
    *taken = (Span){packed->data, size};
    *packed = (Span){packed->data + size, packed->size - size};
    return true;
}

static bool take_number(Span *packed, size_t size, uint64_t *number) {
    Span bytes;
    if (!take(packed, size, &bytes)) return false;
    *number = 0;
    for (size_t i = 0; i < size; i++) *number = *number << 8 | bytes.data[i];
    return true;
}

static bool take_signed(Span *packed, size_t size, Value *value) {
    uint64_t sign = (uint64_t)1 << (8 * size - 1);
    if (!take_number(packed, size, &value->number)) return false;
    value->kind = value->number & sign ? NEGATIVE : UNSIGNED;
    value->number = (value->number ^ sign) - sign;
    return true;
}

static bool take_sized(Span *packed, size_t length_bytes, ValueKind kind, Value *value) {
    value->kind = kind;
    return take_number(packed, length_bytes, &value->number) &&
           (kind == ARRAY || kind == MAP || take(packed, value->number, &value->bytes));
}

static bool take_extension(Span *packed, uint64_t size, Value *value) {
    uint64_t type;
    value->kind = INSTANT;
    return take_number(packed, 1, &type) && (type == DATE_TYPE || type == DATETIME_TYPE) &&
           size >= INSTANT_BYTES && take(packed, size, &value->bytes);
}

bool read_value(Span *packed, Value *value) {
    uint64_t tag, size;
    if (!take_number(packed, 1, &tag)) return false;
    *value = (Value){.number = tag & 15};
    switch (tag) {
        case 0x00 ... 0x7F:
            *value = (Value){UNSIGNED, tag};
            return true;
        case 0x80 ... 0x8F:
            value->kind = MAP;
            return true;
        case 0x90 ... 0x9F:
            value->kind = ARRAY;
            return true;
        case 0xA0 ... 0xBF:
            value->kind = STRING;
            return take(packed, tag & 31, &value->bytes);
        case 0xC0:
            value->kind = NIL;
            return true;
        case 0xC2 ... 0xC3:
            *value = (Value){BOOLEAN, tag & 1};
            return true;
        case 0xC4 ... 0xC6:
            return take_sized(packed, (size_t)1 << (tag - 0xC4), BINARY, value);
        case 0xC7 ... 0xC9:
            return take_number(packed, (size_t)1 << (tag - 0xC7), &size) &&
                   take_extension(packed, size, value);
        case 0xCB:
            value->kind = REAL;
            return take_number(packed, 8, &value->number);
        case 0xCC ... 0xCF:
            value->kind = UNSIGNED;
            return take_number(packed, (size_t)1 << (tag - 0xCC), &value->number);
        case 0xD0 ... 0xD3:
            return take_signed(packed, (size_t)1 << (tag - 0xD0), value);
        case 0xD4 ... 0xD8:
            return take_extension(packed, (uint64_t)1 << (tag - 0xD4), value);
        case 0xD9 ... 0xDB:
            return take_sized(packed, (size_t)1 << (tag - 0xD9), STRING, value);
        case 0xDC ... 0xDD:
            return take_sized(packed, (size_t)2 << (tag - 0xDC), ARRAY, value);
        case 0xDE ... 0xDF:
            return take_sized(packed, (size_t)2 << (tag - 0xDE), MAP, value);
        case 0xE0 ... 0xFF:
            *value = (Value){NEGATIVE, tag - 256};
            return true;
        default:
            return false;
    }
}
