/* A segment's codes, so that a search can estimate a condition's matches wherever their buckets are.

   They start with the mean of the rotated rows, as `width` floats. Then each row has a one-bit RaBitQ code
   of its offset from the mean: mul and energy as floats, and a bit for each dimension. Under dot, whose
   scores have no such term, the energy is 0. */
#ifndef STREAMLSF_SIGN_CODES_H
#define STREAMLSF_SIGN_CODES_H

#include "storage/blocks.h"

INLINE size_t sign_code_bytes(size_t width) { return SIGN_BITS + width / 8; }
INLINE size_t sign_codes_bytes(size_t rows, size_t width) {
    return 4 * width + rows * sign_code_bytes(width);
}

/* Of `rotation`, only the signs are used. */
Status write_sign_codes(const Filters *rotation, const Row *records, size_t count, Metric, bool half,
                        uint8_t *codes);

#endif
