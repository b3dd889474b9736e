/* The hot loops for AVX2. */
#include "simd/paths.h"

#if defined(__x86_64__)
#include <immintrin.h>
#include <math.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,f16c,popcnt," X86_CRC_FEATURES))), \
                             apply_to = function)
#else
#pragma GCC target("avx2,f16c,sse4.2,pclmul")
#endif

#define REGISTER_BYTES 32
#include "simd/loops.h"
#include "simd/sign_loops.h"
#include "simd/generic_loops.h"
#include "simd/x86.h"

/* One tile against `count` points. Eight pairs of products fit a 16-bit sum: 16·15·127 < 2^15. */
INLINE void dot_tile(const uint8_t *tile, const PreparedVector *points, size_t count, size_t width,
                     int32_t dots[][PADDING], size_t row) {
    __m256i nibble = _mm256_set1_epi8(15), ones = _mm256_set1_epi16(1), totals[VECTOR_BATCH][2];
    for (size_t p = 0; p < count; p++) totals[p][0] = totals[p][1] = _mm256_setzero_si256();
    for (size_t start = 0; start < width; start += 32) {
        __m256i sums[VECTOR_BATCH][2];
        for (size_t p = 0; p < count; p++) sums[p][0] = sums[p][1] = _mm256_setzero_si256();
#pragma GCC unroll 1
        for (size_t i = start; i < start + 32; i += 8)
            for (size_t part = 0; part < 2; part++) {
                __m256i bytes = load_256(tile + 8 * i + 32 * part), low = _mm256_and_si256(bytes, nibble);
                __m256i high = _mm256_and_si256(_mm256_srli_epi16(bytes, 4), nibble);
                for (size_t p = 0; p < count; p++) {
                    const uint8_t *query = (const uint8_t *)points[p].bytes + i;
                    __m256i a = _mm256_maddubs_epi16(low, _mm256_set1_epi32((int32_t)load_u32(query)));
                    __m256i b = _mm256_maddubs_epi16(high, _mm256_set1_epi32((int32_t)load_u32(query + 4)));
                    sums[p][part] = _mm256_add_epi16(sums[p][part], _mm256_add_epi16(a, b));
                }
            }
        for (size_t p = 0; p < count; p++)
            for (size_t part = 0; part < 2; part++)
                totals[p][part] = _mm256_add_epi32(totals[p][part], _mm256_madd_epi16(sums[p][part], ones));
    }
    for (size_t p = 0; p < count; p++) memcpy(dots[p] + row, totals[p], sizeof totals[p]);
}

INLINE void dot_tiles(const uint8_t *const *tiles, const PreparedVector *points, size_t count, size_t width,
                      int32_t dots[][PADDING]) {
    for (size_t t = 0; t < TILE_BATCH; t++) dot_tile(tiles[t], points, count, width, dots, t * LANES);
}

INLINE __m256i look_up(const uint8_t *signs, const CoarseScan *coarse, size_t at) {
    __m256i nibble = _mm256_set1_epi8(15), bytes = load_256(signs + at);
    __m256i low = _mm256_and_si256(bytes, nibble),
            high = _mm256_and_si256(_mm256_srli_epi16(bytes, 4), nibble);
    return _mm256_add_epi8(_mm256_shuffle_epi8(load_256(coarse->low_tables + at), low),
                           _mm256_shuffle_epi8(load_256(coarse->high_tables + at), high));
}

INLINE __m256 load_factors(const uint8_t *factors, size_t first) {
    __m128i halves = _mm_loadu_si128((const __m128i *)(factors + FACTOR_BYTES * first));
    return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_cvtepu16_epi32(halves), 16));
}

/* Judges eight entries, whose sums are split between the two halves of `parts`. */
INLINE uint32_t judge(const Page *page, const CoarseScan *coarse, size_t first, __m256i parts) {
    __m256i sums = _mm256_add_epi32(_mm256_cvtepu16_epi32(_mm256_castsi256_si128(parts)),
                                    _mm256_cvtepu16_epi32(_mm256_extracti128_si256(parts, 1)));
    __m256 bound =
        load_factors(page->alphas, first) * coarse->anchor +
        load_factors(page->adds, first) * coarse->add_unit +
        load_factors(page->muls, first) * (_mm256_cvtepi32_ps(sums) * coarse->gain + coarse->offset);
    return (uint32_t)_mm256_movemask_ps(_mm256_cmp_ps(bound, _mm256_set1_ps(coarse->kth_score), _CMP_GE_OQ));
}

static size_t scan_signs(const Page *page, const CoarseScan *coarse, size_t width, uint16_t *survivors) {
    size_t count = 0;
    for (size_t first = 0; first < page->blocked; first += LANES) {
        const uint8_t *signs = page->signs + first * width / 8;
        fetch_ahead(coarse, first, width);
        __m256i zero = _mm256_setzero_si256(), front = zero, back = zero;
        for (size_t at = 0; at < 2 * width; at += 64) {
            __m256i bytes = _mm256_add_epi8(look_up(signs, coarse, at), look_up(signs, coarse, at + 32));
            front = _mm256_add_epi16(front, _mm256_unpacklo_epi8(bytes, zero));
            back = _mm256_add_epi16(back, _mm256_unpackhi_epi8(bytes, zero));
        }
        uint32_t passed = judge(page, coarse, first, front) | judge(page, coarse, first + 8, back) << 8;
        count += list_survivors(page, first, passed, survivors + count);
    }
    return count;
}

const Ops avx2_ops = OPS_NAMED("avx2");

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
