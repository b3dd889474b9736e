/* Bucket pages: count, all alphas, all coarse muls, all coarse adds, sign blocks, fine parts, checksum.
   A sign block holds byte 0 of 16 entries' signs, then their byte 1, and so on. */
#ifndef STREAMLSF_PAGES_H
#define STREAMLSF_PAGES_H

#include "kernels.h"

enum { MAX_PAGE_ENTRIES = 1024 };

size_t page_bytes(size_t count, size_t width);
/* Finds a page's parts from its size alone, so that it can be prefetched unread. */
size_t page_entries(size_t size, size_t width);
Page page_view(const uint8_t *data, size_t count, size_t width);
/* Checks the length, the count and the checksum. */
bool page_open(Span, size_t width, Page *);

/* An entry in a page or in a row of the log. */
typedef struct {
    const uint8_t *alpha, *mul, *add, *fine;
} EntryParts;

INLINE EntryParts entry_in_page(const Page *page, size_t i, size_t width) {
    return (EntryParts){page->alphas + FACTOR_BYTES * i, page->muls + FACTOR_BYTES * i,
                        page->adds + FACTOR_BYTES * i, page->fine + i * fine_bytes(width)};
}

INLINE EntryParts entry_in_row(const uint8_t *row) {
    return (EntryParts){row, row + FACTOR_BYTES, row + 2 * FACTOR_BYTES, row + COARSE_BYTES};
}

INLINE void entry_copy(EntryParts to, EntryParts from, size_t width) {
    memcpy((uint8_t *)to.alpha, from.alpha, FACTOR_BYTES);
    memcpy((uint8_t *)to.mul, from.mul, FACTOR_BYTES);
    memcpy((uint8_t *)to.add, from.add, FACTOR_BYTES);
    memcpy((uint8_t *)to.fine, from.fine, fine_bytes(width));
}

void page_write(uint8_t *page, const EntryParts *, size_t count, size_t width);

#endif
