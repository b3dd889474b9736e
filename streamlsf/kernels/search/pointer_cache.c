#define _DEFAULT_SOURCE
#define _DARWIN_C_SOURCE
#include "search/pointer_cache.h"

#include <stdlib.h>
#include <sys/mman.h>

enum { MOST_COPIED_BYTES = 16 << 20 };

typedef struct Copy {
    struct Copy *earlier;
    _Alignas(POINTER_VERSIONS) uint8_t data[];
} Copy;

struct PointerTable {
    _Atomic(Copy *) latest_copy;
    atomic_size_t copied_bytes;
    _Atomic(uint64_t) slots[POINTER_SLOTS];
};

static const uint8_t *kept_copy(PointerTable *table, Span value) {
    if (table->copied_bytes + value.size > MOST_COPIED_BYTES) return NULL;
    Copy *copy = malloc(sizeof *copy + value.size);
    if (!copy) return NULL;
    table->copied_bytes += value.size;
    copy->earlier = atomic_exchange(&table->latest_copy, copy);
    return memcpy(copy->data, value.data, value.size);
}

void cache_value(const PointerCache *cache, uint64_t number, uint64_t version, Span value) {
    if (!can_be_tagged(number)) return;
    const uint8_t *lasting = value.data;
    if (value.size < cache->stable_size)
        lasting = cached_pointer(cache, number, version) ? NULL : kept_copy(cache->table, value);
    uint64_t address = (uintptr_t)lasting;
    if (address && !(address & ~ADDRESS_MASK))
        atomic_store_explicit(cache->slots + number % POINTER_SLOTS, address | pointer_tag(number, version),
                              memory_order_release);
}

bool has_room_for_copies(const PointerCache *cache) {
    return cache->table->copied_bytes < MOST_COPIED_BYTES / 4;
}

void copy_once(_Atomic(uint8_t *) *copy, Span value) {
    uint8_t *none = NULL, *made = *copy ? NULL : malloc(value.size);
    if (made && !atomic_compare_exchange_strong(copy, &none, memcpy(made, value.data, value.size)))
        free(made);
}

/* Mapped, as calloc may write its zeros. A small index then pays only for the few slots that it uses. */
bool pointer_cache_open(PointerCache *cache, size_t stable_size) {
    PointerTable *table = mmap(NULL, sizeof *table, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (table == MAP_FAILED) return false;
#if defined(MADV_NOHUGEPAGE)
    madvise(table, sizeof *table, MADV_NOHUGEPAGE);
#endif
    *cache = (PointerCache){table->slots, table, stable_size};
    return true;
}

void pointer_cache_close(PointerCache *cache) {
    if (!cache->table) return;
    for (Copy *copy = cache->table->latest_copy, *earlier; copy; copy = earlier) {
        earlier = copy->earlier;
        free(copy);
    }
    munmap(cache->table, sizeof *cache->table);
}
