/* Finds where the large values of the latest commit lie in LMDB's file, without reading them. py-lmdb cannot:
   it reads a value before it tells where that is.

   The places serve only as hints. So a damaged page, or one that a writer reuses, merely ends the search. */
#ifndef STREAMLSF_VALUE_PLACES_H
#define STREAMLSF_VALUE_PLACES_H

#include "kernels.h"

enum { DEEPEST_TREE = 8 };

typedef struct {
    int descriptor;
    size_t page_bytes, depth;
    uint64_t root, file_pages;
    uint8_t *path; /* the page that was read last at each depth */
    uint64_t path_numbers[DEEPEST_TREE];
} TreeReader;

typedef struct {
    uint64_t start, stop;
} Place;

/* So many keys from `first` on, as far as they begin with its first `prefix_size` bytes. */
typedef struct {
    Span first;
    size_t prefix_size, most;
} KeyRange;

/* The descriptor stays the caller's. */
bool tree_reader_open(TreeReader *, int descriptor);
void tree_reader_close(TreeReader *);
/* Appends the Places of those values that have pages of their own. Neighbours become one. */
void find_places(TreeReader *, KeyRange, Buffer *places);

#endif
