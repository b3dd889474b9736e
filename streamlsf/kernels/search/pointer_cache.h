/* Where checked values lie, in a plain array that queries of many states share without a lock. */
#ifndef STREAMLSF_POINTER_CACHE_H
#define STREAMLSF_POINTER_CACHE_H

#include <stdatomic.h>

#include "kernels.h"

/* A slot is one word, so that it is read at once. The bits that an address leaves free hold the value's
   version, modulo POINTER_VERSIONS, and what its number has beyond the slots. */
enum { SLOT_BITS = 18, POINTER_SLOTS = 1 << SLOT_BITS, POINTER_VERSIONS = 16, ADDRESS_BITS = 48 };
#define ADDRESS_MASK (((uint64_t)1 << ADDRESS_BITS) - POINTER_VERSIONS)

typedef struct PointerTable PointerTable;

typedef struct {
    _Atomic(uint64_t) *slots;
    PointerTable *table; /* owns the slots and the copies */
    size_t stable_size;  /* a value of this size or more stays where it is */
} PointerCache;

INLINE bool can_be_tagged(uint64_t number) { return !(number >> (SLOT_BITS + 64 - ADDRESS_BITS)); }

INLINE uint64_t pointer_tag(uint64_t number, uint64_t version) {
    return number >> SLOT_BITS << ADDRESS_BITS | version % POINTER_VERSIONS;
}

INLINE const uint8_t *cached_pointer(const PointerCache *cache, uint64_t number, uint64_t version) {
    uint64_t word = atomic_load_explicit(cache->slots + number % POINTER_SLOTS, memory_order_acquire);
    bool matches = (word & ~ADDRESS_MASK) == pointer_tag(number, version) && can_be_tagged(number);
    return matches ? (const uint8_t *)(uintptr_t)(word & ADDRESS_MASK) : NULL;
}

/* A smaller value shares its LMDB page and moves with it, so it is copied, while there is room for copies. */
void cache_value(const PointerCache *, uint64_t number, uint64_t version, Span value);

/* Whether `cached` is the fresh value's address or, for one that is too small to be pointed to, a copy. */
INLINE bool is_same_value(const uint8_t *cached, Span fresh, size_t stable_size) {
    return cached == fresh.data || (fresh.size < stable_size && !memcmp(cached, fresh.data, fresh.size));
}

/* The log's last chunk and the last block of records move whenever they grow. So the queries of one commit
   share a copy of each, and of the blocks of the two slots that have no version. */
typedef struct {
    _Atomic(uint8_t *) chunk, block, unversioned[2];
} LastValues;

void copy_once(_Atomic(uint8_t *) *copy, Span value);

/* Copies are freed only with the cache. */
bool has_room_for_copies(const PointerCache *);
bool pointer_cache_open(PointerCache *, size_t stable_size);
void pointer_cache_close(PointerCache *);

#endif
