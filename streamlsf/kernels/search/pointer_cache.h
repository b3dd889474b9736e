/* Where checked values lie, in a plain array that all queries on unchanged storage share without a lock. */
#ifndef STREAMLSF_POINTER_CACHE_H
#define STREAMLSF_POINTER_CACHE_H

#include <stdatomic.h>

#include "kernels.h"

enum { POINTER_SLOTS = 1 << 18 };

typedef struct {
    _Atomic(const uint8_t *) *slots;
    size_t stable_size; /* a value of this size or more stays where it is */
} PointerCache;

INLINE const uint8_t *cached_pointer(const PointerCache *pointer_cache, uint64_t slot) {
    return atomic_load_explicit(pointer_cache->slots + slot % POINTER_SLOTS, memory_order_acquire);
}

INLINE void cache_pointer(const PointerCache *pointer_cache, uint64_t slot, const uint8_t *value) {
    atomic_store_explicit(pointer_cache->slots + slot % POINTER_SLOTS, value, memory_order_release);
}

#endif
