#include "search/log_index.h"

#include <stdlib.h>

enum { POSITIONS_PER_LIST = 8 };

bool log_index_open(LogIndex *index, uint64_t start, size_t capacity, uint64_t name_stop) {
    size_t most_lists = capacity / POSITIONS_PER_LIST + 1;
    bool shares_lists = name_stop > most_lists;
    size_t lists = shares_lists ? most_lists : (size_t)name_stop;
    *index = (LogIndex){.start = start, .capacity = capacity, .lists = lists, .used_nodes = lists};
    index->memory = calloc(lists + capacity / NODE_OFFSETS + 1, sizeof(LogNode)); /* one more, to align */
    index->nodes = (LogNode *)round_up((uintptr_t)index->memory, sizeof(LogNode));
    if (shares_lists && !(index->names = malloc(capacity * sizeof *index->names))) return false;
    return index->memory;
}

void log_index_close(LogIndex *index) {
    free(index->memory);
    free(index->names);
}

static void append_to_list(LogIndex *index, LogNode *first, uint32_t offset) {
    LogNode *node = first->last ? index->nodes + first->last : first;
    uint32_t count = atomic_load_explicit(&node->count, memory_order_relaxed);
    if (count == NODE_OFFSETS) {
        first->last = (uint32_t)index->used_nodes++;
        atomic_store_explicit(&node->next, first->last, memory_order_release);
        node = index->nodes + first->last;
        count = 0;
    }
    node->offsets[count] = offset;
    atomic_store_explicit(&node->count, count + 1, memory_order_release);
}

Status log_index_append(LogIndex *index, const uint8_t *names, size_t count) {
    enum { AHEAD = 16 };
    for (size_t i = 0; i < count && i < AHEAD; i++)
        __builtin_prefetch(first_node(index, load_u64(names + 8 * i)), 1);
    for (size_t i = 0; i < count; i++) {
        if (i + AHEAD < count) __builtin_prefetch(first_node(index, load_u64(names + 8 * (i + AHEAD))), 1);
        uint64_t name = load_u64(names + 8 * i);
        if (index->names)
            index->names[index->count] = name;
        else if (name >= index->lists)
            return DAMAGED;
        append_to_list(index, first_node(index, name), (uint32_t)index->count++);
    }
    return OK;
}

size_t log_walk_next(LogWalk *walk, uint64_t *positions, size_t room) {
    const LogIndex *index = walk->index;
    size_t found = 0;
    while (walk->node && found + NODE_OFFSETS <= room) {
        const LogNode *node = walk->node;
        /* What is appended after these loads lies beyond `stop`. */
        uint32_t next = atomic_load_explicit(&node->next, memory_order_acquire);
        uint32_t count = atomic_load_explicit(&node->count, memory_order_acquire);
        walk->node = next ? index->nodes + next : NULL;
        for (uint32_t i = 0; i < count; i++) {
            uint64_t position = index->start + node->offsets[i];
            positions[found] = position;
            found += position >= walk->start && position < walk->stop &&
                     (!index->names || index->names[node->offsets[i]] == walk->name);
        }
    }
    return found;
}
