/* Where checked values lie, in a plain array that all queries on unchanged storage share without a lock. */
#ifndef STREAMLSF_PINS_H
#define STREAMLSF_PINS_H

#include <stdatomic.h>

#include "kernels.h"

enum { PIN_SLOTS = 1 << 18 };

typedef struct {
    _Atomic(const uint8_t *) *slots;
    size_t borrowed_from; /* a value of this size or more stays where it is */
} Pins;

INLINE const uint8_t *pinned(const Pins *pins, uint64_t slot) {
    return atomic_load_explicit(pins->slots + slot % PIN_SLOTS, memory_order_acquire);
}

INLINE void pin(const Pins *pins, uint64_t slot, const uint8_t *value) {
    atomic_store_explicit(pins->slots + slot % PIN_SLOTS, value, memory_order_release);
}

#endif
