/* The hot loops for NEON without the dot-product instructions, as on Graviton 1 and Raspberry Pi 4. */
#if defined(__aarch64__) && !defined(__clang__)
#pragma GCC target("+crc")
#endif

#include "simd/paths.h"

#if defined(__aarch64__)
#include <arm_neon.h>
#include <math.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("crc"))), apply_to = function)
#endif

#define REGISTER_BYTES 16
#include "simd/loops.h"
#include "simd/sign_loops.h"
#include "simd/arm.h"

/* Adds the 16 products of nibbles and query bytes to as many 16-bit sums. */
INLINE void add_products(int16x8_t sums[2], uint8x16_t nibbles, int8x16_t query) {
    int8x16_t values = vreinterpretq_s8_u8(nibbles);
    sums[0] = vmlal_s8(sums[0], vget_low_s8(values), vget_low_s8(query));
    sums[1] = vmlal_high_s8(sums[1], values, query);
}

INLINE int8x16_t repeat_four(const int8_t *query) {
    return vreinterpretq_s8_u32(vdupq_n_u32(load_u32((const uint8_t *)query)));
}

/* Adds the products of a tile with a point over PADDING dimensions. They fit 16 bits: 16·15·127 < 2^15. */
INLINE void add_tile_part(const uint8_t *tile, const int8_t *query, int32x4_t totals[4]) {
    int16x8_t sums[4][2] = {0};
#pragma GCC unroll 2
    for (size_t i = 0; i < PADDING; i += 8) {
        int8x16_t low = repeat_four(query + i), high = repeat_four(query + i + 4);
#pragma GCC unroll 4
        for (size_t part = 0; part < 4; part++) {
            uint8x16_t bytes = vld1q_u8(tile + 8 * i + 16 * part);
            add_products(sums[part], low_nibbles(bytes), low);
            add_products(sums[part], high_nibbles(bytes), high);
        }
    }
    for (size_t part = 0; part < 4; part++)
        totals[part] += vpaddq_s32(vpaddlq_s16(sums[part][0]), vpaddlq_s16(sums[part][1]));
}

INLINE void dot_tiles(const uint8_t *const *tiles, const PreparedVector *points, size_t count, size_t width,
                      int32_t dots[][PADDING]) {
    for (size_t t = 0; t < TILE_BATCH; t++)
        for (size_t p = 0; p < count; p++) {
            int32x4_t totals[4] = {0};
            for (size_t i = 0; i < width; i += PADDING)
                add_tile_part(tiles[t] + 8 * i, points[p].bytes + i, totals);
            for (size_t part = 0; part < 4; part++) vst1q_s32(dots[p] + t * LANES + 4 * part, totals[part]);
        }
}

static int32_t fine_dot(const uint8_t *code, const int8_t *query, size_t width) {
    int32x4_t totals = {0};
    for (size_t first = 0; first < width / 2; first += 32) {
        int16x8_t sums[2] = {0};
        for (size_t part = 0; part < 2; part++) {
            size_t i = first + 16 * part;
            uint8x16_t bytes = vld1q_u8(code + i);
            add_products(sums, low_nibbles(bytes), vld1q_s8(query + i));
            add_products(sums, high_nibbles(bytes), vld1q_s8(query + width / 2 + i));
        }
        totals = vpadalq_s16(totals, sums[0] + sums[1]);
    }
    return vaddvq_s32(totals);
}

const Ops neon_ops = OPS_NAMED("neon");

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
