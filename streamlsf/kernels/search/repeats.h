/* Tells the entries of a vector that is stored many times. A search needs no more than k of them. */
#ifndef STREAMLSF_REPEATS_H
#define STREAMLSF_REPEATS_H

#include "kernels.h"

/* Within a bucket, entries that agree in mul, add and the start of their code have the same vector, or all
   but the same. */
typedef struct {
    uint64_t factors, code;
    uint64_t first_row_id;
    uint32_t step, count; /* of those that are candidates */
    bool has_enough;
} Repeat;

/* A slot goes to the latest vector, unless its own has come twice. */
enum { REPEAT_SLOTS = 16, LEAST_REPEATS = 16 };
typedef struct {
    Repeat slots[REPEAT_SLOTS];
    bool any_has_enough;
} Repeats;

INLINE Repeat *repeat_slot(Repeats *repeats, const uint8_t *fine) {
    return repeats->slots + scatter(load_u32(fine + FINE_MUL) ^ load_u32(fine + FINE_CODE)) % REPEAT_SLOTS;
}

INLINE bool is_repeat_of(const Repeat *slot, const uint8_t *fine, uint32_t step) {
    return slot->factors == load_u64(fine + FINE_MUL) && slot->code == load_u64(fine + FINE_CODE) &&
           slot->step == step;
}

INLINE bool is_needless_repeat(Repeats *repeats, const uint8_t *fine, uint32_t step) {
    if (!repeats->any_has_enough) return false;
    const Repeat *slot = repeat_slot(repeats, fine);
    return slot->has_enough && is_repeat_of(slot, fine, step);
}

/* Counts a candidate. Returns its slot if that brings the count to `enough`. */
INLINE Repeat *count_repeat(Repeats *repeats, const uint8_t *fine, uint32_t step, size_t enough) {
    Repeat *slot = repeat_slot(repeats, fine);
    if (slot->count && is_repeat_of(slot, fine, step)) return ++slot->count == enough ? slot : NULL;
    if (slot->count < 2 || slot->step != step)
        *slot =
            (Repeat){load_u64(fine + FINE_MUL), load_u64(fine + FINE_CODE), load_u64(fine), step, 1, false};
    return NULL;
}

#endif
