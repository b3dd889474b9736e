#include "search/shortlist.h"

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

static Visit *slot_for(Visit *table, size_t mask, uint64_t key) {
    size_t at = scatter(key) & mask;
    while (table[at].key && table[at].key != key) at = (at + 1) & mask;
    return table + at;
}

static Status grow_visited(Shortlist *list) {
    size_t mask = list->visited ? 4 * list->visited_mask + 3 : 511;
    Visit *table = calloc(mask + 1, sizeof *table);
    if (!table) return NO_MEMORY;
    for (size_t i = 0; list->visited && i <= list->visited_mask; i++)
        if (list->visited[i].key) *slot_for(table, mask, list->visited[i].key) = list->visited[i];
    free(list->visited);
    list->visited = table;
    list->visited_mask = mask;
    return OK;
}

Status shortlist_visit(Shortlist *list, uint64_t row_id, size_t step, Visit **visit, bool *is_first) {
    if (2 * list->visited_count >= list->visited_mask && grow_visited(list)) return NO_MEMORY;
    Visit *slot = *visit = slot_for(list->visited, list->visited_mask, row_id + 1);
    if ((*is_first = !slot->key)) {
        slot->key = row_id + 1;
        list->visited_count++;
    } else if (slot->step != step && slot->candidate && slot->candidate <= candidate_count(list)) {
        /* A rerank on the way empties the list, and the place may be another's by now. */
        Candidate *candidate = (Candidate *)list->candidates.data + slot->candidate - 1;
        candidate->meetings += candidate->row_id == row_id;
    }
    slot->step = (uint32_t)step;
    return OK;
}

Status shortlist_add(Shortlist *list, Visit *visit, float estimate, float mul) {
    Candidate *slot = buffer_extend(&list->candidates, sizeof *slot);
    if (!slot) return NO_MEMORY;
    *slot = (Candidate){visit->key - 1, estimate, mul, visit->step, 1};
    visit->candidate = (uint32_t)candidate_count(list);
    return best_add(&list->best, estimate);
}

Candidate roughest_hit(const Shortlist *list, float kth_score) {
    const Candidate *candidates = list->candidates.data;
    Candidate roughest = {0};
    for (size_t i = 0; i < candidate_count(list); i++)
        if (candidates[i].estimate >= kth_score && candidates[i].mul >= roughest.mul)
            roughest = candidates[i];
    return roughest;
}

void shortlist_free(Shortlist *list) {
    free(list->candidates.data);
    free(list->best.heap.data);
    free(list->visited);
}
