/* Plain loops that each instruction set's file includes, for the compiler to vectorise.
   Sums run in 16 fixed lanes and are never contracted, so every CPU computes the same bits. */
#include "metric.h"

INLINE float add_lanes(float lanes[LANES]) {
    for (int i = 0; i < 8; i++) lanes[i] += lanes[i + 8];
    for (int i = 0; i < 4; i++) lanes[i] += lanes[i + 4];
    return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
}

/* A half of the lanes, or a quarter where registers are narrow. */
enum { PART_LANES = REGISTER_BYTES < 32 ? 4 : 8, PARTS = LANES / PART_LANES };
typedef float Part __attribute__((vector_size(PART_LANES * sizeof(float))));

static float dot(const float *a, const float *b, size_t width) {
    Part sums[PARTS], x, y;
    for (size_t part = 0; part < PARTS; part++) sums[part] = (Part){0};
    for (size_t i = 0; i < width; i += LANES)
        for (size_t part = 0; part < PARTS; part++) {
            memcpy(&x, a + i + part * PART_LANES, sizeof x);
            memcpy(&y, b + i + part * PART_LANES, sizeof y);
            sums[part] += x * y;
        }
    /* In the order of `add_lanes`. */
#if REGISTER_BYTES < 32
    Part lanes = (sums[0] + sums[2]) + (sums[1] + sums[3]);
    return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
#else
    Part lanes = sums[0] + sums[1];
    return ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]));
#endif
}

/* In explicit vectors, as GCC leaves the plain loop scalar here. `out` may be `a`. */
INLINE void subtract(const float *a, float factor, const float *b, float *out, size_t width) {
    Part x, y;
    for (size_t i = 0; i < width; i += PART_LANES) {
        memcpy(&x, a + i, sizeof x);
        memcpy(&y, b + i, sizeof y);
        x -= factor * y;
        memcpy(out + i, &x, sizeof x);
    }
}

/* Also turns NaN into `low`. Each form is the one that GCC vectorises for that processor. */
INLINE float clamp(float value, float low, float high) {
#if defined(__aarch64__)
    return fminf(fmaxf(value, low), high);
#else
    value = value > low ? value : low;
    return value < high ? value : high;
#endif
}

/* Rounding to halves changes a vector's length a little. */
INLINE float finish_cosine(float product, float square, bool half) {
    return clamp(half ? product / sqrtf(square) : product, -1, 1);
}

/* Two stages of a constant-geometry Hadamard transform, which is orthogonal at any even width. */
static void butterflies(const float *restrict in, float *restrict first, float *restrict second,
                        float *restrict third, float *restrict fourth, size_t quarter) {
    for (size_t i = 0; i < quarter; i++) {
        const float *x = in + 4 * i;
        float a = x[0] + x[1], b = x[2] + x[3], c = x[0] - x[1], d = x[2] - x[3];
        first[i] = a + b;
        second[i] = c + d;
        third[i] = a - b;
        fourth[i] = c - d;
    }
}

/* `vector` may be `rotated`. */
static void rotate(const Filters *filters, const float *vector, float *rotated, float *scratch) {
    size_t width = filters->width;
    memmove(rotated, vector, filters->dim * sizeof(float));
    memset(rotated + filters->dim, 0, (width - filters->dim) * sizeof(float));
    size_t stage_pairs = 0;
    while (((size_t)1 << 2 * stage_pairs) < width) stage_pairs++;
    float shrink = 1.0f / (float)(1 << stage_pairs);
    float *from = rotated, *to = scratch;
    for (size_t round = 0, quarter = width / 4; round < ROTATION_ROUNDS; round++) {
        const float *signs = filters->signs + round * width;
        for (size_t i = 0; i < width; i++) from[i] *= signs[i] * shrink;
        for (size_t pair = 0; pair < stage_pairs; pair++) {
            butterflies(from, to, to + quarter, to + 2 * quarter, to + 3 * quarter, quarter);
            float *written = to;
            to = from;
            from = written;
        }
    }
    if (from != rotated) memcpy(rotated, from, width * sizeof(float));
}

static float largest_magnitude(const float *values, size_t width) {
    /* Magnitudes order as their bits do, and an integer maximum vectorises. */
    int32_t largest = 0;
    for (size_t i = 0; i < width; i++) {
        int32_t bits;
        memcpy(&bits, values + i, sizeof bits);
        bits &= INT32_MAX;
        largest = bits > largest ? bits : largest;
    }
    return load_f32((const uint8_t *)&largest);
}

INLINE void round_to_bytes(PreparedVector *point, size_t width) {
    const float *restrict centred = point->centred;
    int8_t *restrict bytes = point->bytes;
    point->norm = sqrtf(dot(centred, centred, width));
    point->step = clamp(largest_magnitude(centred, width), 1e-20f, 1e20f) / 127;
    float inverse = 1 / point->step;
    int32_t sum = 0;
    for (size_t i = 0; i < width; i++) {
        int32_t value = (int32_t)clamp(centred[i] * inverse + 128.5f, 1, 255) - 128;
        bytes[i] = (int8_t)value;
        sum += value;
    }
    point->byte_sum = sum;
}

INLINE float load_f16(const uint8_t *p) {
#if defined(__aarch64__)
    __fp16 half;
    memcpy(&half, p, sizeof half);
    return half;
#else
    /* Stored halves are finite, so moving the bits and rescaling the exponent is exact. */
    uint32_t half = load_u16(p), bits = (half & 0x8000) << 16 | (half & 0x7FFF) << 13;
    return load_f32((const uint8_t *)&bits) * 0x1p112f;
#endif
}

#include "simd/metric_loops.h"

/* Turns the integer dot products of `count` filters into scores. */
INLINE void finish_scores(const Filters *filters, const PreparedVector *point, size_t first, size_t count,
                          const int32_t *restrict dots, float *restrict scores) {
    const float *scale = filters->scale + first, *bias = filters->bias + first;
    float half_step = point->step / 2, lifted = filters->score_gain * point->base;
    int32_t offset = 15 * point->byte_sum;
    for (size_t i = 0; i < count; i++) {
        float value = (float)(2 * dots[i] - offset) * half_step * scale[i] + bias[i] + lifted;
        scores[i] = value > -0x1p126f ? value : -0x1p126f; /* a ranking relies on there being no NaN or −∞ */
    }
}

/* Each instruction set's own: the integer dot products of `count` points with TILE_BATCH tiles. */
INLINE void dot_tiles(const uint8_t *const *tiles, const PreparedVector *points, size_t count, size_t width,
                      int32_t dots[][PADDING]);

INLINE void score_points(const Filters *filters, const PreparedVector *points, size_t count, float *scores) {
    for (size_t first = 0; first < filters->padded_m; first += PADDING) {
        const uint8_t *tiles[TILE_BATCH];
        int32_t dots[VECTOR_BATCH][PADDING];
        for (size_t t = 0; t < TILE_BATCH; t++)
            tiles[t] = filters->tiles + (first + t * LANES) * filters->width / 2;
        dot_tiles(tiles, points, count, filters->width, dots);
        for (size_t p = 0; p < count; p++)
            finish_scores(filters, points + p, first, PADDING, dots[p],
                          scores + p * filters->padded_m + first);
    }
}

static void score(const Filters *filters, const PreparedVector *points, size_t count, float *scores) {
    if (count == VECTOR_BATCH)
        score_points(filters, points, VECTOR_BATCH, scores);
    else
        for (size_t p = 0; p < count; p++)
            score_points(filters, points + p, 1, scores + p * filters->padded_m);
}

static void score_tiles(const Filters *filters, const PreparedVector *point, const uint32_t *chosen,
                        size_t count, float *scores) {
    for (size_t at = 0; at < count; at += TILE_BATCH) {
        const uint8_t *tiles[TILE_BATCH];
        size_t firsts[TILE_BATCH];
        int32_t dots[1][PADDING];
        for (size_t t = 0; t < TILE_BATCH; t++) {
            firsts[t] = (size_t)chosen[at + t < count ? at + t : at] * LANES;
            tiles[t] = filters->tiles + firsts[t] * filters->width / 2;
            __builtin_prefetch(filters->scale + firsts[t]);
            __builtin_prefetch(filters->bias + firsts[t]);
        }
        dot_tiles(tiles, point, 1, filters->width, dots);
        for (size_t t = 0; t < TILE_BATCH; t++)
            finish_scores(filters, point, firsts[t], LANES, dots[0] + t * LANES, scores + (at + t) * LANES);
    }
}

static size_t count_reaching(const float *values, size_t count, float least) {
    uint32_t reaching = 0;
    for (size_t i = 0; i < count; i++) reaching += values[i] >= least;
    return reaching;
}

/* Each instruction set's own, for LANES values. `lane_of` gives the first that is equal, or else 0. */
INLINE float largest_lane(const float *values);
INLINE size_t lane_of(const float *values, float value);

static void maxima(const float *restrict values, size_t groups, float *restrict out) {
    for (size_t g = 0; g < groups; g++) out[g] = largest_lane(values + g * LANES);
}

static size_t take_largest(float *const *levels, size_t top, float *value) {
    size_t place = 0;
    *value = largest_lane(levels[top]);
    for (size_t level = top + 1; level--;)
        place = place * LANES + lane_of(levels[level] + place * LANES, *value);
    levels[0][place] = -INFINITY;
    for (size_t level = 0, group = place / LANES; level < top; level++, group /= LANES)
        levels[level + 1][group] = largest_lane(levels[level] + group * LANES);
    return place;
}

static void add_row(const Filters *filters, uint32_t row, float *restrict anchor, uint8_t *restrict levels) {
    size_t width = filters->width;
    const uint8_t *packed = filters->tiles + tile_offset(row, width);
    for (size_t i = 0; i < width; i += 8, packed += 64) {
        uint64_t nibbles = load_u32(packed);
        store_u64(levels + i, (nibbles | nibbles << 28) & 0x0F0F0F0F0F0F0F0Fu);
    }
    float scale = filters->scale[row];
    for (size_t i = 0; i < width; i++) anchor[i] += scale * ((float)levels[i] - 7.5f);
}

static void residual(const Filters *filters, const PreparedVector *point, uint32_t filter,
                     PreparedVector *rest, float *scratch) {
    size_t width = filters->width;
    memset(scratch, 0, width * sizeof(float));
    add_row(filters, filter, scratch, (uint8_t *)(scratch + width));
    subtract(point->centred, 1 / filters->score_gain, scratch, rest->centred, width);
    round_to_bytes(rest, width);
    /* So that score − bias is −score_gain times the product of that filter's residual with this one. */
    rest->base = -dot(point->centred, rest->centred, width);
}

INLINE float ratio(float above, float below) { return below > 1e-30f ? above / below : 0; }

/* Rounds towards zero or away from it, and returns what was stored. */
static float store_bf16(uint8_t *p, float value, bool away) {
    uint16_t bits = (uint16_t)((load_u32((const uint8_t *)&value) + (away ? 0xFFFF : 0)) >> 16);
    memcpy(p, &bits, sizeof bits);
    return load_bf16(p);
}

static void quantise(const float *restrict values, float inverse_step, size_t width, float *restrict levels,
                     float *restrict signs) {
    for (size_t i = 0; i < width; i++) {
        int32_t code = (int32_t)(values[i] * inverse_step + 8); /* within 8 ± 3·√width */
        code = code < 0 ? 0 : code;
        code = code > 15 ? 15 : code;
        levels[i] = (float)code - 7.5f;
        signs[i] = (float)((code >> 2 | 1) - 2);
    }
}

/* Fills in all of an entry but its row id. `scratch` holds 4·width floats. */
static void encode(const Filters *filters, const PreparedVector *point, const uint32_t *subset, size_t eta,
                   uint8_t *entry, float *scratch) {
    size_t width = filters->width;
    float *restrict anchor = scratch, *restrict residual = scratch + width;
    float *restrict levels = scratch + 2 * width, *restrict signs = scratch + 3 * width;
    memset(anchor, 0, width * sizeof(float));
    for (size_t i = 0; i < eta; i++) add_row(filters, subset[i], anchor, (uint8_t *)levels);

    float along_anchor = dot(point->centred, anchor, width), anchor_energy = dot(anchor, anchor, width);
    float alpha = store_bf16(entry, ratio(along_anchor, anchor_energy), false);
    subtract(point->centred, alpha, anchor, residual, width);
    float energy = dot(residual, residual, width);
    float inverse_step = ratio(1, FINE_STEP * sqrtf(energy / (float)width));
    quantise(residual, inverse_step, width, levels, signs);

    /* What rounding alpha and mul leaves out goes into add, so that a coarse estimate errs only upwards. */
    float known = item_term(filters, point) + alpha * (along_anchor - alpha * anchor_energy);
    bool by_product = filters->metric == DOT;
    float along_signs = dot(residual, signs, width), fine_mul = ratio(energy, dot(residual, levels, width));
    float coarse_mul = store_bf16(entry + FACTOR_BYTES, ratio(energy, along_signs), by_product);
    float signs_on_anchor = dot(anchor, signs, width), levels_on_anchor = dot(anchor, levels, width);
    float coarse_add = known + (energy - coarse_mul * along_signs) - coarse_mul * alpha * signs_on_anchor;
    float fine_add = known - fine_mul * alpha * levels_on_anchor;
    if (by_product) {
        float left_out = along_anchor - alpha * anchor_energy;
        coarse_add = ratio(left_out - coarse_mul * signs_on_anchor, anchor_energy);
        fine_add = ratio(left_out - fine_mul * levels_on_anchor, anchor_energy);
    }
    store_bf16(entry + 2 * FACTOR_BYTES, coarse_add, coarse_add > 0);
    uint8_t *fine = entry + COARSE_BYTES, *restrict code = fine + FINE_CODE;
    store_f32(fine + FINE_MUL, fine_mul);
    store_f32(fine + FINE_ADD, fine_add);
    for (size_t i = 0; i < width / 2; i++)
        code[i] = (uint8_t)(int32_t)(levels[i] + 16 * levels[i + width / 2] + 17 * 7.5f);
}

/* For every four dimensions, a table of the query's agreement with each of the 16 sign patterns.
   The query is rounded to ±15, so that four table values add up within a byte. */
static void build_tables(const PreparedVector *query, size_t width, uint8_t *tables, CoarseScan *coarse,
                         float *scratch) {
    typedef int8_t Table __attribute__((vector_size(16)));
    static const Table has_bit[4] = {
        {0, -1, 0, -1, 0, -1, 0, -1, 0, -1, 0, -1, 0, -1, 0, -1},
        {0, 0, -1, -1, 0, 0, -1, -1, 0, 0, -1, -1, 0, 0, -1, -1},
        {0, 0, 0, 0, -1, -1, -1, -1, 0, 0, 0, 0, -1, -1, -1, -1},
        {0, 0, 0, 0, 0, 0, 0, 0, -1, -1, -1, -1, -1, -1, -1, -1},
    };
    const float *restrict centred = query->centred;
    int8_t *restrict rounded = (int8_t *)scratch;
    float step = query->norm / sqrtf((float)width) / 5, inverse = ratio(1, step);
    int32_t magnitude = 0;
    for (size_t i = 0; i < width; i++) {
        int32_t value = (int32_t)clamp(centred[i] * inverse + 16.5f, 1, 31) - 16;
        rounded[i] = (int8_t)value;
        magnitude += value < 0 ? -value : value;
    }
    for (size_t nibble = 0; nibble < width / 4; nibble++) {
        Table table = {0};
        for (size_t bit = 0; bit < 4; bit++) {
            int8_t value = rounded[4 * nibble + bit];
            table += (has_bit[bit] & value) - (int8_t)(value < 0 ? value : 0);
        }
        memcpy(tables + nibble % 2 * 2 * width + nibble / 2 * 16, &table, sizeof table);
    }
    coarse->low_tables = tables;
    coarse->high_tables = tables + 2 * width;
    coarse->gain = 2 * step;
    coarse->offset = -(float)magnitude * step;
}

/* Fetches a sign block's share of the next page, so that memory is busy while this one is scanned. */
INLINE void fetch_ahead(const CoarseScan *coarse, size_t first, size_t width) {
    size_t share = LANES * COARSE_BYTES + 2 * width, stop = (first / LANES + 1) * share;
    for (size_t at = round_up(stop - share, 64); at < stop && at < coarse->ahead.size; at += 64)
        __builtin_prefetch(coarse->ahead.data + at);
}

/* Appends the entries of the sign block at `first` whose bit is set in `passed`. */
INLINE size_t list_survivors(const Page *page, size_t first, uint32_t passed, uint16_t *survivors) {
    if (page->blocked - first < LANES) passed &= (1u << (page->blocked - first)) - 1;
    size_t count = 0;
    for (; passed; passed &= passed - 1) survivors[count++] = (uint16_t)(first + __builtin_ctz(passed));
    return count;
}

/* `vector` has room for the padded width. */
static void widen(const uint8_t *restrict halves, size_t dim, bool to_unit, float *restrict vector) {
    size_t width = round_up(dim, PADDING);
    for (size_t i = 0; i < dim; i++) vector[i] = load_f16(halves + 2 * i);
    memset(vector + dim, 0, (width - dim) * sizeof *vector);
    if (!to_unit) return;
    float inverse = ratio(1, sqrtf(dot(vector, vector, width)));
    for (size_t i = 0; i < width; i++) vector[i] *= inverse;
}

/* The table of these loops and of those that the including file defines. */
#define OPS_NAMED(path)                \
    {.name = path,                     \
     .rotate = rotate,                 \
     .prepare = prepare,               \
     .score = score,                   \
     .maxima = maxima,                 \
     .encode = encode,                 \
     .build_tables = build_tables,     \
     .scan_signs = scan_signs,         \
     .fine_dot = fine_dot,             \
     .cosine = cosine,                 \
     .dot_product = dot_product,       \
     .distance = distance,             \
     .score_tiles = score_tiles,       \
     .residual = residual,             \
     .count_reaching = count_reaching, \
     .take_largest = take_largest,     \
     .widen = widen,                   \
     .panel_products = panel_products, \
     .encode_signs = encode_signs,     \
     .prepare_signs = prepare_signs,   \
     .bound_signs = bound_signs,       \
     .count_bits = count_bits,         \
     .crc32c = crc32c,                 \
     .reaching = reaching}
