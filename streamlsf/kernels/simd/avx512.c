/* The hot loops for AVX-512 with VNNI. */
#include "simd/paths.h"

#if defined(__x86_64__)
#include <immintrin.h>
#include <math.h>

#if defined(__clang__)
#pragma clang attribute push(                                                                               \
    __attribute__((target("avx512f,avx512bw,avx512vl,avx512dq,avx512vnni,f16c,popcnt," X86_CRC_FEATURES))), \
    apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,avx512vl,avx512dq,avx512vnni,f16c,sse4.2,pclmul")
#endif

#define REGISTER_BYTES 64
#include "simd/loops.h"
#include "simd/sign_loops.h"
#include "simd/generic_loops.h"
#include "simd/x86.h"

INLINE __m512i low_nibbles(__m512i bytes) { return _mm512_and_si512(bytes, _mm512_set1_epi8(15)); }
INLINE __m512i high_nibbles(__m512i bytes) { return low_nibbles(_mm512_srli_epi16(bytes, 4)); }

/* Adds the products of each row's four values with four bytes of the query. Written as assembly
   because GCC copies the accumulators between registers around the intrinsic. */
INLINE __m512i add_products(__m512i sums, __m512i rows, const int8_t *query) {
    __m512i repeated = _mm512_set1_epi32((int32_t)load_u32((const uint8_t *)query));
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(rows), "v"(repeated));
    return sums;
}

INLINE void dot_tiles(const uint8_t *const *tiles, const PreparedVector *points, size_t count, size_t width,
                      int32_t dots[][PADDING]) {
    __m512i sums[VECTOR_BATCH][TILE_BATCH];
    for (size_t p = 0; p < VECTOR_BATCH; p++)
        for (size_t t = 0; t < TILE_BATCH; t++) sums[p][t] = _mm512_setzero_si512();
    /* A lone point borrows the next one's registers for the high nibbles, which then need no shift. */
    size_t spare = count == 1;
    for (size_t i = 0; i < width; i += 8) {
        __m512i bytes[TILE_BATCH];
        for (size_t t = 0; t < TILE_BATCH; t++) bytes[t] = _mm512_loadu_si512(tiles[t] + 8 * i);
#pragma GCC unroll 4
        for (size_t p = 0; p < count; p++)
            for (size_t t = 0; t < TILE_BATCH; t++)
                sums[p][t] = add_products(sums[p][t], low_nibbles(bytes[t]), points[p].bytes + i);
#pragma GCC unroll 4
        for (size_t p = 0; p < count; p++)
            for (size_t t = 0; t < TILE_BATCH; t++) {
                __m512i high =
                    spare ? _mm512_xor_si512(bytes[t], low_nibbles(bytes[t])) : high_nibbles(bytes[t]);
                sums[p + spare][t] = add_products(sums[p + spare][t], high, points[p].bytes + i + 4);
            }
    }
#pragma GCC unroll 4
    for (size_t p = 0; p < count; p++)
        for (size_t t = 0; t < TILE_BATCH; t++)
            _mm512_storeu_si512(
                dots[p] + t * LANES,
                spare ? _mm512_add_epi32(sums[0][t], _mm512_srai_epi32(sums[1][t], 4)) : sums[p][t]);
}

INLINE __m512i look_up(const uint8_t *signs, const CoarseScan *coarse, size_t at) {
    __m512i bytes = _mm512_loadu_si512(signs + at);
    return _mm512_add_epi8(
        _mm512_shuffle_epi8(_mm512_loadu_si512(coarse->low_tables + at), low_nibbles(bytes)),
        _mm512_shuffle_epi8(_mm512_loadu_si512(coarse->high_tables + at), high_nibbles(bytes)));
}

INLINE __m512 load_factors(const uint8_t *factors, size_t first) {
    return _mm512_castsi512_ps(
        _mm512_slli_epi32(_mm512_cvtepu16_epi32(load_256(factors + FACTOR_BYTES * first)), 16));
}

static size_t scan_signs(const Page *page, const CoarseScan *coarse, size_t width, uint16_t *survivors) {
    size_t count = 0;
    for (size_t first = 0; first < page->blocked; first += LANES) {
        const uint8_t *signs = page->signs + first * width / 8;
        fetch_ahead(coarse, first, width);
        __m512i parts = _mm512_setzero_si512();
        for (size_t at = 0; at < 2 * width; at += 128) {
            __m512i bytes = _mm512_add_epi8(look_up(signs, coarse, at), look_up(signs, coarse, at + 64));
            parts = _mm512_add_epi16(parts, _mm512_cvtepu8_epi16(_mm512_castsi512_si256(bytes)));
            parts = _mm512_add_epi16(parts, _mm512_cvtepu8_epi16(_mm512_extracti64x4_epi64(bytes, 1)));
        }
        __m512i sums = _mm512_add_epi32(_mm512_cvtepu16_epi32(_mm512_castsi512_si256(parts)),
                                        _mm512_cvtepu16_epi32(_mm512_extracti64x4_epi64(parts, 1)));
        __m512 bound =
            load_factors(page->alphas, first) * coarse->anchor +
            load_factors(page->adds, first) * coarse->add_unit +
            load_factors(page->muls, first) * (_mm512_cvtepi32_ps(sums) * coarse->gain + coarse->offset);
        uint32_t passed = _mm512_cmp_ps_mask(bound, _mm512_set1_ps(coarse->kth_score), _CMP_GE_OQ);
        count += list_survivors(page, first, passed, survivors + count);
    }
    return count;
}

const Ops avx512_ops = OPS_NAMED("avx512");

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
