/* Loops that the two NEON files share. Instructions beyond ARMv8.0 are written as assembly, because Clang
   before version 16 offers their intrinsics only to a program that is compiled for them as a whole. */

static uint32_t crc32c(uint32_t seed, const uint8_t *data, size_t size) {
    uint32_t crc = ~seed;
#pragma GCC unroll 8
    for (; size >= 8; data += 8, size -= 8)
        __asm__("crc32cx %w0, %w0, %x1" : "+r"(crc) : "r"(load_u64(data)));
    for (; size; size--) __asm__("crc32cb %w0, %w0, %w1" : "+r"(crc) : "r"((uint32_t)*data++));
    return ~crc;
}

INLINE uint8x16_t low_nibbles(uint8x16_t bytes) { return vandq_u8(bytes, vdupq_n_u8(15)); }
INLINE uint8x16_t high_nibbles(uint8x16_t bytes) { return vshrq_n_u8(bytes, 4); }

/* A bit for each of the LANES results of a comparison. */
INLINE uint32_t lane_bits(const uint32x4_t masks[4]) {
    const uint16x8_t bits = {1, 2, 4, 8, 16, 32, 64, 128};
    uint16x8_t front = vuzp1q_u16(vreinterpretq_u16_u32(masks[0]), vreinterpretq_u16_u32(masks[1]));
    uint16x8_t back = vuzp1q_u16(vreinterpretq_u16_u32(masks[2]), vreinterpretq_u16_u32(masks[3]));
    return vaddvq_u16((front & bits) | (back & vshlq_n_u16(bits, 8)));
}

INLINE uint8x16_t look_up(const uint8_t *signs, const CoarseScan *coarse, size_t at) {
    uint8x16_t bytes = vld1q_u8(signs + at);
    return vqtbl1q_u8(vld1q_u8(coarse->low_tables + at), low_nibbles(bytes)) +
           vqtbl1q_u8(vld1q_u8(coarse->high_tables + at), high_nibbles(bytes));
}

/* Each entry's sum of table values. 16 bits hold the sum over half of MAX_WIDTH, so there are two. */
INLINE void sum_tables(const uint8_t *signs, const CoarseScan *coarse, size_t width, uint32x4_t sums[4]) {
    uint16x8_t front[2] = {0}, back[2] = {0};
    for (size_t at = 0; at < 2 * width; at += 64)
        for (size_t half = 0; half < 2; half++) {
            uint8x16_t bytes =
                look_up(signs, coarse, at + 32 * half) + look_up(signs, coarse, at + 32 * half + 16);
            front[half] = vaddw_u8(front[half], vget_low_u8(bytes));
            back[half] = vaddw_high_u8(back[half], bytes);
        }
    sums[0] = vaddl_u16(vget_low_u16(front[0]), vget_low_u16(front[1]));
    sums[1] = vaddl_high_u16(front[0], front[1]);
    sums[2] = vaddl_u16(vget_low_u16(back[0]), vget_low_u16(back[1]));
    sums[3] = vaddl_high_u16(back[0], back[1]);
}

INLINE float32x4_t load_factors(const uint8_t *factors, size_t first) {
    return vreinterpretq_f32_u32(
        vshll_n_u16(vreinterpret_u16_u8(vld1_u8(factors + FACTOR_BYTES * first)), 16));
}

/* Judges four entries. */
INLINE uint32x4_t judge(const Page *page, const CoarseScan *coarse, size_t first, uint32x4_t sums) {
    float32x4_t bound =
        load_factors(page->alphas, first) * coarse->anchor +
        load_factors(page->adds, first) * coarse->add_unit +
        load_factors(page->muls, first) * (vcvtq_f32_u32(sums) * coarse->gain + coarse->offset);
    return vcgeq_f32(bound, vdupq_n_f32(coarse->kth_score));
}

static size_t scan_signs(const Page *restrict page, const CoarseScan *restrict coarse, size_t width,
                         uint16_t *restrict survivors) {
    size_t count = 0;
    for (size_t first = 0; first < page->blocked; first += LANES) {
        uint32x4_t sums[4], passed[4];
        fetch_ahead(coarse, first, width);
        sum_tables(page->signs + first * width / 8, coarse, width, sums);
        for (size_t part = 0; part < 4; part++)
            passed[part] = judge(page, coarse, first + 4 * part, sums[part]);
        count += list_survivors(page, first, lane_bits(passed), survivors + count);
    }
    return count;
}

INLINE float32x4_t load_stored(const uint8_t *stored, bool half, size_t i) {
    return half ? vcvt_f32_f16(vreinterpret_f16_u8(vld1_u8(stored + 2 * i)))
                : vreinterpretq_f32_u8(vld1q_u8(stored + 4 * i));
}

/* For LANES dimensions. */
INLINE void add_to_cosine(const uint8_t *stored, bool half, const float *query, float32x4_t products[4],
                          float32x4_t squares[4]) {
#pragma GCC unroll 4
    for (size_t part = 0; part < 4; part++) {
        float32x4_t values = load_stored(stored, half, 4 * part);
        products[part] += values * vld1q_f32(query + 4 * part);
        if (half) squares[part] += values * values;
    }
}

/* In the order of `add_lanes`. */
INLINE float add_quarters(const float32x4_t quarters[4]) {
    float32x4_t four = (quarters[0] + quarters[2]) + (quarters[1] + quarters[3]);
    return vpadds_f32(vget_low_f32(four) + vget_high_f32(four));
}

INLINE float cosine_of(const uint8_t *stored, bool half, const float *query, size_t dim) {
    float32x4_t products[4], squares[4];
#pragma GCC unroll 4
    for (size_t part = 0; part < 4; part++) products[part] = squares[part] = vdupq_n_f32(0);
    size_t item = half ? 2 : 4, whole = dim - dim % LANES;
    for (size_t i = 0; i < whole; i += LANES)
        add_to_cosine(stored + item * i, half, query + i, products, squares);
    if (whole < dim) {
        uint8_t last_stored[LANES * sizeof(float)] = {0};
        float last_query[LANES] = {0};
        memcpy(last_stored, stored + item * whole, item * (dim - whole));
        memcpy(last_query, query + whole, sizeof(float) * (dim - whole));
        add_to_cosine(last_stored, half, last_query, products, squares);
    }
    return finish_cosine(add_quarters(products), half ? add_quarters(squares) : 1, half);
}

static float cosine(const uint8_t *stored, bool half, const float *query, size_t dim) {
    return half ? cosine_of(stored, true, query, dim) : cosine_of(stored, false, query, dim);
}

INLINE float largest_lane(const float *values) {
    return vmaxvq_f32(vmaxq_f32(vmaxq_f32(vld1q_f32(values), vld1q_f32(values + 4)),
                                vmaxq_f32(vld1q_f32(values + 8), vld1q_f32(values + 12))));
}

INLINE size_t lane_of(const float *values, float value) {
    uint32x4_t equal[4];
    for (size_t part = 0; part < 4; part++)
        equal[part] = vceqq_f32(vld1q_f32(values + 4 * part), vdupq_n_f32(value));
    return (size_t)__builtin_ctz(lane_bits(equal) | 1 << LANES) % LANES;
}

static uint64_t reaching(const float *values, const float *least_scores) {
    uint64_t bits = 0;
    for (size_t first = 0; first < PADDING; first += LANES) {
        uint32x4_t reached[4];
        for (size_t part = 0, i = first; part < 4; part++, i += 4)
            reached[part] = vcgeq_f32(vld1q_f32(values + i), vld1q_f32(least_scores + i));
        bits |= (uint64_t)lane_bits(reached) << first;
    }
    return bits;
}

static size_t count_bits(const uint64_t *words, size_t count) {
    const uint8_t *bytes = (const uint8_t *)words;
    uint64x2_t totals = {0};
    size_t i = 0;
    for (; i + 8 <= count; i += 8) {
        uint8x16_t ones = {0};
        for (size_t part = 0; part < 4; part++) ones += vcntq_u8(vld1q_u8(bytes + 8 * i + 16 * part));
        totals = vpadalq_u32(totals, vpaddlq_u16(vpaddlq_u8(ones)));
    }
    size_t total = vaddvq_u64(totals);
    for (; i < count; i++) total += (size_t)__builtin_popcountll(words[i]);
    return total;
}

/* Adds up how many of 128 bits are set, and the query's levels at those. A byte's sum is at most 8·15. */
INLINE void count_signs(uint8x16_t bits, uint64x2x4_t planes, uint16x8_t *ones, uint16x8_t *weighted) {
    _Static_assert(QUERY_BITS == 4, "a register for each plane");
    uint8x16_t levels = vcntq_u8(bits & vreinterpretq_u8_u64(planes.val[0]));
#pragma GCC unroll 3
    for (size_t bit = 1; bit < QUERY_BITS; bit++)
        levels =
            vmlaq_u8(levels, vcntq_u8(bits & vreinterpretq_u8_u64(planes.val[bit])), vdupq_n_u8(1 << bit));
    *ones = vpadalq_u8(*ones, vcntq_u8(bits));
    *weighted = vpadalq_u8(*weighted, levels);
}

/* Each register's sum. A quarter of it fits 16 bits: 15·MAX_WIDTH/4 < 2^16. */
INLINE float32x4_t add_each(const uint16x8_t sums[4]) {
    uint32x4_t front = vpaddlq_u16(vpaddq_u16(sums[0], sums[1])),
               back = vpaddlq_u16(vpaddq_u16(sums[2], sums[3]));
    return vcvtq_f32_u32(vpaddq_u32(front, back));
}

INLINE float32x4_t bound_four(const uint8_t *const codes[4], const SignQuery *query, size_t width) {
    uint16x8_t ones[4], weighted[4];
    float32x2_t factors[4];
    _Static_assert(SIGN_ENERGY == SIGN_MUL + 4, "one load takes both");
#pragma GCC unroll 4
    for (size_t c = 0; c < 4; c++) {
        ones[c] = weighted[c] = vdupq_n_u16(0);
        factors[c] = vreinterpret_f32_u8(vld1_u8(codes[c] + SIGN_MUL));
    }
    size_t word = 0;
    for (; word + 2 <= width / 64; word += 2) {
        uint64x2x4_t planes = vld4q_u64(query->planes + word * QUERY_BITS);
#pragma GCC unroll 4
        for (size_t c = 0; c < 4; c++)
            count_signs(vld1q_u8(codes[c] + SIGN_BITS + 8 * word), planes, ones + c, weighted + c);
    }
    if (word < width / 64) {
        uint64x2x4_t planes = vld4q_dup_u64(query->planes + word * QUERY_BITS);
#pragma GCC unroll 4
        for (size_t c = 0; c < 4; c++)
            count_signs(vcombine_u8(vld1_u8(codes[c] + SIGN_BITS + 8 * word), vdup_n_u8(0)), planes, ones + c,
                        weighted + c);
    }
    float32x4_t front = vcombine_f32(factors[0], factors[1]), back = vcombine_f32(factors[2], factors[3]);
    float32x4_t muls = vuzp1q_f32(front, back), energies = vuzp2q_f32(front, back);
    float32x4_t along_signs =
        query->gain * add_each(weighted) + query->gain_of_ones * add_each(ones) + query->offset;
    return query->base - energies * 0.5f + muls * along_signs;
}

static void bound_signs(const uint8_t *const *codes, size_t count, const SignQuery *restrict query,
                        size_t width, float *restrict bounds) {
    size_t i = 0;
    for (; i + 4 <= count; i += 4) vst1q_f32(bounds + i, bound_four(codes + i, query, width));
    for (; i < count; i++) {
        const uint8_t *repeated[4] = {codes[i], codes[i], codes[i], codes[i]};
        bounds[i] = bound_four(repeated, query, width)[0];
    }
}

/* Row r's product with query q goes to products[r·PANEL_QUERIES + q]. These only screen, and are never
   stored or returned, so the multiplications may be fused. */
static void panel_products(const uint8_t *const *rows, const float *panel, size_t dim, float *products) {
    for (size_t first = 0; first < PANEL_QUERIES; first += 16) {
        float32x4_t sums[PANEL_ROWS * 4];
#pragma GCC unroll 16
        for (size_t s = 0; s < PANEL_ROWS * 4; s++) sums[s] = vdupq_n_f32(0);
        for (size_t i = 0; i < dim; i++)
#pragma GCC unroll 16
            for (size_t s = 0; s < PANEL_ROWS * 4; s++)
                sums[s] = vfmaq_n_f32(sums[s], vld1q_f32(panel + i * PANEL_QUERIES + first + s % 4 * 4),
                                      load_f32(rows[s / 4] + 4 * i));
#pragma GCC unroll 16
        for (size_t s = 0; s < PANEL_ROWS * 4; s++)
            vst1q_f32(products + s / 4 * PANEL_QUERIES + first + s % 4 * 4, sums[s]);
    }
}
