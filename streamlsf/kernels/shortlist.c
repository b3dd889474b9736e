#include "shortlist.h"

#include <stdlib.h>

Status best_add(Best *best, float value) {
    size_t count = best->heap.size / sizeof(float), at = 0;
    if (count < best->k && !buffer_extend(&best->heap, sizeof(float))) return NO_MEMORY;
    float *heap = best->heap.data;
    if (count < best->k) {
        for (at = count; at && heap[(at - 1) / 2] > value; at = (at - 1) / 2) heap[at] = heap[(at - 1) / 2];
    } else {
        if (value <= heap[0]) return OK;
        for (size_t child = 1; child < count; at = child, child = 2 * at + 1) {
            child += child + 1 < count && heap[child + 1] < heap[child];
            if (heap[child] >= value) break;
            heap[at] = heap[child];
        }
    }
    heap[at] = value;
    return OK;
}

float best_kth(const Best *best, float otherwise) {
    if (best->heap.size / sizeof(float) < best->k) return otherwise;
    float kth = *(const float *)best->heap.data;
    return kth > otherwise ? kth : otherwise;
}

static Sighting *slot_for(Sighting *table, size_t mask, uint64_t key) {
    size_t at = scatter(key) & mask;
    while (table[at].key && table[at].key != key) at = (at + 1) & mask;
    return table + at;
}

static Status grow_seen(Shortlist *list) {
    size_t mask = list->seen ? 4 * list->seen_mask + 3 : 511;
    Sighting *table = calloc(mask + 1, sizeof *table);
    if (!table) return NO_MEMORY;
    for (size_t i = 0; list->seen && i <= list->seen_mask; i++)
        if (list->seen[i].key) *slot_for(table, mask, list->seen[i].key) = list->seen[i];
    free(list->seen);
    list->seen = table;
    list->seen_mask = mask;
    return OK;
}

static size_t candidate_count(const Shortlist *list) { return list->candidates.size / sizeof(Candidate); }

Status shortlist_see(Shortlist *list, uint64_t number, size_t step, Sighting **first) {
    if (2 * list->seen_count >= list->seen_mask && grow_seen(list)) return NO_MEMORY;
    Sighting *slot = slot_for(list->seen, list->seen_mask, number + 1);
    *first = slot->key ? NULL : slot;
    if (*first) {
        *slot = (Sighting){number + 1, (uint32_t)step, 0};
        list->seen_count++;
    } else if (slot->step != step && slot->candidate && slot->candidate <= candidate_count(list)) {
        /* A rerank on the way empties the list, and the place may be another's by now. */
        Candidate *candidate = (Candidate *)list->candidates.data + slot->candidate - 1;
        candidate->met_again |= candidate->number == number;
    }
    return OK;
}

Status shortlist_add(Shortlist *list, Sighting *sighting, float estimate, float mul) {
    Candidate *slot = buffer_extend(&list->candidates, sizeof *slot);
    if (!slot) return NO_MEMORY;
    *slot = (Candidate){sighting->key - 1, estimate, mul, false};
    sighting->candidate = (uint32_t)candidate_count(list);
    return best_add(&list->best, estimate);
}

void shortlist_count(const Shortlist *list, float bar, size_t *hits, size_t *loners) {
    const Candidate *candidates = list->candidates.data;
    size_t reaching = 0, lone = 0;
    for (size_t i = 0; i < candidate_count(list); i++) {
        reaching += candidates[i].estimate >= bar;
        lone += (candidates[i].estimate >= bar) & !candidates[i].met_again;
    }
    *hits = reaching;
    *loners = lone;
}

void shortlist_free(Shortlist *list) {
    free(list->candidates.data);
    free(list->best.heap.data);
    free(list->seen);
}
