#include "metadata/dictionary.h"

#include <stdlib.h>

static Status grow(Dictionary *dictionary) {
    size_t mask = dictionary->slots ? 4 * dictionary->mask + 3 : 255;
    uint32_t *slots = calloc(mask + 1, sizeof *slots);
    if (!slots) return NO_MEMORY;
    for (size_t number = 0; number < dictionary_size(dictionary); number++) {
        size_t at = word_at(dictionary, number)->hash & mask;
        while (slots[at]) at = (at + 1) & mask;
        slots[at] = (uint32_t)number + 1;
    }
    free(dictionary->slots);
    dictionary->slots = slots;
    dictionary->mask = mask;
    return OK;
}

Status dictionary_add(Dictionary *dictionary, uint32_t group, Span term, uint32_t *number) {
    if (2 * dictionary_size(dictionary) >= dictionary->mask && grow(dictionary)) return NO_MEMORY;
    uint32_t hash = (uint32_t)scatter(ops->crc32c(group, term.data, term.size));
    size_t at = hash & dictionary->mask;
    for (; dictionary->slots[at]; at = (at + 1) & dictionary->mask) {
        const Word *word = word_at(dictionary, *number = dictionary->slots[at] - 1);
        if (word->hash == hash && word->group == group && !compare_terms(word_term(dictionary, word), term))
            return OK;
    }
    Word word = {dictionary->bytes.size, (uint32_t)term.size, hash, group};
    *number = (uint32_t)dictionary_size(dictionary);
    if (buffer_append(&dictionary->bytes, term.data, term.size) ||
        buffer_append(&dictionary->words, &word, sizeof word))
        return NO_MEMORY;
    dictionary->slots[at] = *number + 1;
    return OK;
}

/* Seven bytes of a term, and how many of them there are, as a number that sorts as they do. */
typedef struct {
    uint64_t key;
    uint32_t number;
} Keyed;

enum { KEY_BYTES = 7, FEW = 48 };

static uint64_t key_of(Span term, size_t depth) {
    size_t left = term.size - depth < KEY_BYTES ? term.size - depth : KEY_BYTES;
    uint64_t key = 0;
    memcpy(&key, term.data + depth, left);
    return __builtin_bswap64(key) | left;
}

static void insertion_sort(Keyed *items, size_t count) {
    for (size_t i = 1; i < count; i++) {
        Keyed moved = items[i];
        size_t at = i;
        for (; at && items[at - 1].key > moved.key; at--) items[at] = items[at - 1];
        items[at] = moved;
    }
}

static void radix_sort(Keyed *items, Keyed *spare, size_t count) {
    Keyed *from = items, *to = spare;
    uint64_t differing = 0;
    for (size_t i = 1; i < count; i++) differing |= items[i].key ^ items[0].key;
    for (size_t shift = 0; shift < 64; shift += 8) {
        if (!(differing >> shift & 255)) continue;
        uint32_t starts[257] = {0};
        for (size_t i = 0; i < count; i++) starts[(from[i].key >> shift & 255) + 1]++;
        for (size_t byte = 1; byte < 256; byte++) starts[byte] += starts[byte - 1];
        for (size_t i = 0; i < count; i++) to[starts[from[i].key >> shift & 255]++] = from[i];
        Keyed *sorted = to;
        to = from;
        from = sorted;
    }
    if (from != items) memcpy(items, from, count * sizeof *items);
}

/* The terms agree in their first `depth` bytes. */
static void sort_from(const Dictionary *dictionary, Keyed *items, Keyed *spare, size_t count, size_t depth) {
    for (size_t i = 0; i < count; i++)
        items[i].key = key_of(word_term(dictionary, word_at(dictionary, items[i].number)), depth);
    if (count <= FEW)
        insertion_sort(items, count);
    else
        radix_sort(items, spare, count);
    for (size_t first = 0, stop; first < count; first = stop) {
        for (stop = first + 1; stop < count && items[stop].key == items[first].key;) stop++;
        if (stop - first > 1 && (items[first].key & 255) == KEY_BYTES)
            sort_from(dictionary, items + first, spare, stop - first, depth + KEY_BYTES);
    }
}

Status dictionary_sort(const Dictionary *dictionary, uint32_t *numbers, size_t count) {
    if (count < 2) return OK;
    Keyed *items = malloc(2 * count * sizeof *items);
    if (!items) return NO_MEMORY;
    for (size_t i = 0; i < count; i++) items[i].number = numbers[i];
    sort_from(dictionary, items, items + count, count, 0);
    for (size_t i = 0; i < count; i++) numbers[i] = items[i].number;
    free(items);
    return OK;
}

void dictionary_free(Dictionary *dictionary) {
    free(dictionary->words.data);
    free(dictionary->bytes.data);
    free(dictionary->slots);
}
