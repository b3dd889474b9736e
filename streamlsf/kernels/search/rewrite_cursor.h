/* `RewriteCursor` of storage/state.py, by which cached pointers are told from stale ones.

   LMDB keeps a value of half a page or more on pages of its own, and never moves it until it is rewritten.
   Writers move the cursor over each key that they rewrite. So a value lies in the same place in all states
   in which the cursor has passed its key equally often. */
#ifndef STREAMLSF_REWRITE_CURSOR_H
#define STREAMLSF_REWRITE_CURSOR_H

#include "kernels.h"

typedef struct {
    uint64_t passes, position;
} RewriteCursor;

INLINE uint64_t version_of(RewriteCursor cursor, uint64_t key) {
    return cursor.passes + (key < cursor.position);
}

#endif
