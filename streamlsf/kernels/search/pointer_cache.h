/* Where checked values lie, in a plain array that all queries on unchanged storage share without a lock. */
#ifndef STREAMLSF_POINTER_CACHE_H
#define STREAMLSF_POINTER_CACHE_H

#include <stdatomic.h>

#include "kernels.h"

enum { POINTER_SLOTS = 1 << 18 };

typedef struct PointerTable PointerTable;

typedef struct {
    _Atomic(const uint8_t *) *slots;
    PointerTable *table; /* owns the slots and the copies */
    size_t stable_size;  /* a value of this size or more stays where it is */
} PointerCache;

INLINE const uint8_t *cached_pointer(const PointerCache *pointer_cache, uint64_t slot) {
    return atomic_load_explicit(pointer_cache->slots + slot % POINTER_SLOTS, memory_order_acquire);
}

/* A smaller value shares its LMDB page and moves with it, so it is copied, while there is room for copies. */
void cache_value(const PointerCache *, uint64_t slot, Span value);

/* The log's last chunk and the last block of records move whenever they grow. So the queries of one commit
   share a copy of each. */
typedef struct {
    _Atomic(uint8_t *) chunk, block;
} LastValues;

void copy_once(_Atomic(uint8_t *) *copy, Span value);

bool pointer_cache_open(PointerCache *, size_t stable_size);
void pointer_cache_close(PointerCache *);

#endif
