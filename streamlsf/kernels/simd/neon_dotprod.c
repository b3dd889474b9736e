/* The hot loops for NEON with the dot-product instructions, as on Apple silicon and since Graviton 2. */
#if defined(__aarch64__) && !defined(__clang__) && !defined(__ARM_FEATURE_DOTPROD)
#pragma GCC target("arch=armv8.2-a+dotprod") /* before any inline function, which must not ask for more */
#endif

#include "simd/paths.h"

#if defined(__aarch64__)
#include <arm_neon.h>
#include <math.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("crc,dotprod"))), apply_to = function)
#endif

#define REGISTER_BYTES 16
#include "simd/loops.h"
#include "simd/sign_loops.h"
#include "simd/arm.h"

/* Adds the products of each of four rows' four values with the query's bytes 4·group to 4·group + 3. */
#define ADD_PRODUCTS(sums, rows, query, group) \
    __asm__("sdot %0.4s, %1.16b, %2.4b[" #group "]" : "+w"(sums) : "w"(rows), "w"(query))

/* One tile against `count` points, 16 dimensions at a time. */
INLINE void dot_tile(const uint8_t *tile, const PreparedVector *points, size_t count, size_t width,
                     int32_t dots[][PADDING], size_t row) {
    int32x4_t sums[VECTOR_BATCH][4] = {0};
    for (size_t i = 0; i < width; i += 16, tile += 128) {
        int8x16_t queries[VECTOR_BATCH];
        for (size_t p = 0; p < count; p++) queries[p] = vld1q_s8(points[p].bytes + i);
#pragma GCC unroll 4
        for (size_t part = 0; part < 4; part++) {
            uint8x16_t first = vld1q_u8(tile + 16 * part), second = vld1q_u8(tile + 64 + 16 * part);
            for (size_t p = 0; p < count; p++) ADD_PRODUCTS(sums[p][part], low_nibbles(first), queries[p], 0);
            for (size_t p = 0; p < count; p++)
                ADD_PRODUCTS(sums[p][part], high_nibbles(first), queries[p], 1);
            for (size_t p = 0; p < count; p++)
                ADD_PRODUCTS(sums[p][part], low_nibbles(second), queries[p], 2);
            for (size_t p = 0; p < count; p++)
                ADD_PRODUCTS(sums[p][part], high_nibbles(second), queries[p], 3);
        }
    }
#pragma GCC unroll 4
    for (size_t p = 0; p < count; p++)
        for (size_t part = 0; part < 4; part++) vst1q_s32(dots[p] + row + 4 * part, sums[p][part]);
}

INLINE void dot_tiles(const uint8_t *const *tiles, const PreparedVector *points, size_t count, size_t width,
                      int32_t dots[][PADDING]) {
    for (size_t t = 0; t < TILE_BATCH; t++) dot_tile(tiles[t], points, count, width, dots, t * LANES);
}

INLINE int32x4_t add_products(int32x4_t sums, uint8x16_t nibbles, const int8_t *query) {
    __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(nibbles), "w"(vld1q_s8(query)));
    return sums;
}

static int32_t fine_dot(const uint8_t *code, const int8_t *query, size_t width) {
    int32x4_t low = {0}, high = {0};
    for (size_t first = 0; first < width / 2; first += 32)
        for (size_t part = 0; part < 2; part++) {
            size_t i = first + 16 * part;
            uint8x16_t bytes = vld1q_u8(code + i);
            low = add_products(low, low_nibbles(bytes), query + i);
            high = add_products(high, high_nibbles(bytes), query + width / 2 + i);
        }
    return vaddvq_s32(low + high);
}

const Ops neon_dotprod_ops = OPS_NAMED("neon-dotprod");

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
