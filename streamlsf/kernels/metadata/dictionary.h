/* Numbers distinct terms as they come, and sorts them at the end. */
#ifndef STREAMLSF_DICTIONARY_H
#define STREAMLSF_DICTIONARY_H

#include "metadata/terms.h"

typedef struct {
    size_t offset; /* of its bytes */
    uint32_t size, hash;
    uint32_t group;           /* equal terms of two groups are distinct */
    uint32_t count, last_row; /* for the dictionary's user; they start as 0 */
} Word;

typedef struct {
    Buffer words, bytes;
    uint32_t *slots; /* open addressing: a word's number + 1 */
    size_t mask;
} Dictionary;

INLINE size_t dictionary_size(const Dictionary *dictionary) { return dictionary->words.size / sizeof(Word); }
INLINE Word *word_at(const Dictionary *dictionary, size_t number) {
    return (Word *)dictionary->words.data + number;
}
INLINE Span word_term(const Dictionary *dictionary, const Word *word) {
    return (Span){(const uint8_t *)dictionary->bytes.data + word->offset, word->size};
}

Status dictionary_add(Dictionary *, uint32_t group, Span term, uint32_t *number);
/* Sorts some words' numbers by their terms. */
Status dictionary_sort(const Dictionary *, uint32_t *numbers, size_t count);
void dictionary_free(Dictionary *);

#endif
