/* Loops that the AVX2 and AVX-512 files share. */

/* The CRC after so many more zero bytes. `power` is x^(8·bytes − 33) modulo the polynomial. */
INLINE uint64_t shift_crc(uint64_t crc, uint32_t power) {
    __m128i product = _mm_clmulepi64_si128(_mm_cvtsi32_si128((int)crc), _mm_cvtsi32_si128((int)power), 0);
    return _mm_crc32_u64(0, (uint64_t)_mm_cvtsi128_si64(product));
}

static uint32_t crc32c(uint32_t seed, const uint8_t *data, size_t size) {
    uint64_t crc = (uint32_t)~seed;
    /* The instruction takes three cycles, so three parts go side by side. */
    for (; size >= 192; data += 192, size -= 192) {
        uint64_t parts[3] = {0};
        for (size_t at = 0; at < 64; at += 8)
            for (size_t part = 0; part < 3; part++)
                parts[part] = _mm_crc32_u64(parts[part], load_u64(data + 64 * part + at));
        crc = shift_crc(crc, 0xAB7AFF2A) ^ shift_crc(parts[0], 0x0D3B6092) ^ shift_crc(parts[1], 0x9E4ADDF8) ^
              parts[2];
    }
    for (; size >= 8; data += 8, size -= 8) crc = _mm_crc32_u64(crc, load_u64(data));
    for (; size; size--) crc = _mm_crc32_u8((uint32_t)crc, *data++);
    return ~(uint32_t)crc;
}

INLINE __m256i load_256(const void *p) { return _mm256_loadu_si256((const __m256i *)p); }
INLINE __m256 load_floats(const uint8_t *p) { return _mm256_castsi256_ps(load_256(p)); }

INLINE __m256 load_stored(const uint8_t *stored, bool half, size_t i) {
    return half ? _mm256_cvtph_ps(_mm_loadu_si128((const __m128i *)(stored + 2 * i)))
                : load_floats(stored + 4 * i);
}

/* The last `count` values, fewer than eight, and then zeros. */
INLINE __m256 load_last(const uint8_t *stored, bool half, size_t count) {
    __m256i mask =
        _mm256_cmpgt_epi32(_mm256_set1_epi32((int)count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
    if (!half) return _mm256_maskload_ps((const float *)stored, mask);
    uint8_t halves[16] = {0};
    memcpy(halves, stored, 2 * count);
    return load_stored(halves, true, 0);
}

/* In the order of `add_lanes`. */
INLINE float add_halves(const __m256 halves[2]) {
    __m256 eight = halves[0] + halves[1];
    __m128 four = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
    __m128 two = four + _mm_movehl_ps(four, four);
    return two[0] + two[1];
}

INLINE float cosine_of(const uint8_t *stored, bool half, const float *query, size_t dim) {
    __m256 products[2] = {0}, squares[2] = {0};
    size_t i = 0;
    for (; i + LANES <= dim; i += LANES)
        for (size_t part = 0; part < 2; part++) {
            __m256 values = load_stored(stored, half, i + 8 * part);
            products[part] += values * _mm256_loadu_ps(query + i + 8 * part);
            if (half) squares[part] += values * values;
        }
#pragma GCC unroll 2
    for (size_t part = 0; part < 2; part++, i += 8) {
        if (i >= dim) break;
        bool whole = i + 8 <= dim;
        __m256 values =
            whole ? load_stored(stored, half, i) : load_last(stored + i * (half ? 2 : 4), half, dim - i);
        products[part] += values * (whole ? _mm256_loadu_ps(query + i)
                                          : load_last((const uint8_t *)(query + i), false, dim - i));
        if (half) squares[part] += values * values;
    }
    return finish_cosine(add_halves(products), half ? add_halves(squares) : 1, half);
}

static float cosine(const uint8_t *stored, bool half, const float *query, size_t dim) {
    return half ? cosine_of(stored, true, query, dim) : cosine_of(stored, false, query, dim);
}

INLINE __m256 largest_of(const float *values) {
    __m256 largest = _mm256_max_ps(_mm256_loadu_ps(values), _mm256_loadu_ps(values + 8));
    largest = _mm256_max_ps(largest, _mm256_permute2f128_ps(largest, largest, 1));
    largest = _mm256_max_ps(largest, _mm256_permute_ps(largest, 0x4E));
    return _mm256_max_ps(largest, _mm256_permute_ps(largest, 0xB1));
}

INLINE float largest_lane(const float *values) { return largest_of(values)[0]; }

INLINE size_t lane_of(const float *values, float value) {
    __m256 wanted = _mm256_set1_ps(value);
    int low = _mm256_movemask_ps(_mm256_cmp_ps(_mm256_loadu_ps(values), wanted, _CMP_EQ_OQ));
    int high = _mm256_movemask_ps(_mm256_cmp_ps(_mm256_loadu_ps(values + 8), wanted, _CMP_EQ_OQ));
    return (size_t)__builtin_ctz((unsigned)(low | high << 8 | 1 << LANES)) % LANES;
}

static uint64_t reaching(const float *values, const float *least_scores) {
    uint64_t bits = 0;
    for (size_t i = 0; i < PADDING; i += 8) {
        __m256 reached =
            _mm256_cmp_ps(_mm256_loadu_ps(values + i), _mm256_loadu_ps(least_scores + i), _CMP_GE_OQ);
        bits |= (uint64_t)_mm256_movemask_ps(reached) << i;
    }
    return bits;
}

INLINE int32_t add_integers(__m256i sums) {
    __m128i half = _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
    half = _mm_add_epi32(half, _mm_shuffle_epi32(half, 0x4E));
    return _mm_cvtsi128_si32(_mm_add_epi32(half, _mm_shuffle_epi32(half, 0xB1)));
}

/* The products of 32 bytes of a fine code with the query, in eight sums. */
INLINE __m256i fine_products(const uint8_t *code, const int8_t *query, size_t half) {
    __m256i nibble = _mm256_set1_epi8(15), bytes = load_256(code);
    __m256i low = _mm256_maddubs_epi16(_mm256_and_si256(bytes, nibble), load_256(query));
    __m256i high =
        _mm256_maddubs_epi16(_mm256_and_si256(_mm256_srli_epi16(bytes, 4), nibble), load_256(query + half));
    return _mm256_madd_epi16(_mm256_add_epi16(low, high), _mm256_set1_epi16(1));
}

static int32_t fine_dot(const uint8_t *code, const int8_t *query, size_t width) {
    __m256i sums = _mm256_setzero_si256();
    for (size_t i = 0; i < width / 2; i += 32)
        sums = _mm256_add_epi32(sums, fine_products(code + i, query + i, width / 2));
    return add_integers(sums);
}
