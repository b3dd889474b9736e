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

static uint64_t *slot_for(uint64_t *table, size_t mask, uint64_t key) {
    size_t at = scatter(key) & mask;
    while (table[at] && table[at] != key) at = (at + 1) & mask;
    return table + at;
}

static Status grow_seen(Shortlist *list) {
    size_t mask = list->seen ? 4 * list->seen_mask + 3 : 511;
    uint64_t *table = calloc(mask + 1, sizeof *table);
    if (!table) return NO_MEMORY;
    for (size_t i = 0; list->seen && i <= list->seen_mask; i++)
        if (list->seen[i]) *slot_for(table, mask, list->seen[i]) = list->seen[i];
    free(list->seen);
    list->seen = table;
    list->seen_mask = mask;
    return OK;
}

Status shortlist_see(Shortlist *list, uint64_t number, bool *first) {
    if (2 * list->seen_count >= list->seen_mask && grow_seen(list)) return NO_MEMORY;
    uint64_t *slot = slot_for(list->seen, list->seen_mask, number + 1);
    *first = !*slot;
    *slot = number + 1;
    list->seen_count += *first;
    return OK;
}

Status shortlist_add(Shortlist *list, Candidate candidate) {
    Candidate *slot = buffer_extend(&list->candidates, sizeof *slot);
    if (!slot) return NO_MEMORY;
    *slot = candidate;
    return best_add(&list->best, candidate.estimate);
}

void shortlist_free(Shortlist *list) {
    free(list->candidates.data);
    free(list->best.heap.data);
    free(list->seen);
}
