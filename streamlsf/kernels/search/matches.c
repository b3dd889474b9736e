#include "search/matches.h"

#include <stdlib.h>

static int by_similarity(const void *left, const void *right) {
    const Match *a = left, *b = right;
    if (a->similarity != b->similarity) return a->similarity < b->similarity ? 1 : -1;
    return (a->row_id > b->row_id) - (a->row_id < b->row_id);
}

void keep_best_matches(Buffer *matches, size_t k) {
    size_t count = matches->size / sizeof(Match);
    if (count) qsort(matches->data, count, sizeof(Match), by_similarity);
    if (count > k) matches->size = k * sizeof(Match);
}
