/* The hot loops in plain C, for any CPU. */
#include "kernels.h"

#include <math.h>

#define REGISTER_BYTES 16
#include "simd/loops.h"
#include "simd/sign_loops.h"
#include "simd/generic_loops.h"

INLINE void dot_tiles(const uint8_t *const *tiles, const PreparedVector *points, size_t count, size_t width,
                      int32_t dots[][PADDING]) {
    memset(dots, 0, count * sizeof *dots);
    for (size_t p = 0; p < count; p++)
        for (size_t i = 0; i < width; i += 16) {
            /* The query's bytes, repeated as the tile's rows are, so that the sums vectorise. */
            int8_t query[4][64];
            for (size_t part = 0; part < 4; part++)
                for (size_t row = 0; row < LANES; row++)
                    memcpy(query[part] + 4 * row, points[p].bytes + i + 4 * part, 4);
            for (size_t t = 0; t < TILE_BATCH; t++) {
                const uint8_t *rows = tiles[t] + 8 * i;
                int16_t sums[64];
                for (size_t b = 0; b < 64; b++)
                    sums[b] =
                        (int16_t)((rows[b] & 15) * query[0][b] + (rows[b] >> 4) * query[1][b] +
                                  (rows[64 + b] & 15) * query[2][b] + (rows[64 + b] >> 4) * query[3][b]);
                for (size_t row = 0; row < LANES; row++)
                    dots[p][t * LANES + row] +=
                        sums[4 * row] + sums[4 * row + 1] + sums[4 * row + 2] + sums[4 * row + 3];
            }
        }
}

static size_t scan_signs(const Page *page, const CoarseScan *coarse, size_t width, uint16_t *survivors) {
    size_t count = 0;
    for (size_t first = 0; first < page->blocked; first += LANES) {
        const uint8_t *signs = page->signs + first * width / 8;
        fetch_ahead(coarse, first, width);
        int32_t sums[LANES] = {0};
        for (size_t at = 0; at < 2 * width; at += LANES)
            for (size_t i = 0; i < LANES; i++)
                sums[i] += coarse->low_tables[at + (signs[at + i] & 15)] +
                           coarse->high_tables[at + (signs[at + i] >> 4)];
        uint32_t passed = 0;
        for (size_t i = 0; i < LANES; i++) {
            size_t at = FACTOR_BYTES * (first + i);
            float bound = load_bf16(page->alphas + at) * coarse->anchor +
                          load_bf16(page->adds + at) * coarse->add_unit +
                          load_bf16(page->muls + at) * ((float)sums[i] * coarse->gain + coarse->offset);
            passed |= (uint32_t)(bound >= coarse->kth_score) << i;
        }
        count += list_survivors(page, first, passed, survivors + count);
    }
    return count;
}

static int32_t fine_dot(const uint8_t *code, const int8_t *query, size_t width) {
    int32_t sum = 0;
    for (size_t i = 0; i < width / 2; i++)
        sum += (code[i] & 15) * query[i] + (code[i] >> 4) * query[i + width / 2];
    return sum;
}

static float cosine(const uint8_t *stored, bool half, const float *query, size_t dim) {
    float lanes[LANES] = {0}, squares[LANES] = {0};
    for (size_t first = 0; first < dim; first += LANES) {
        size_t count = dim - first < LANES ? dim - first : LANES;
        float values[LANES];
        if (half)
            for (size_t i = 0; i < count; i++) values[i] = load_f16(stored + 2 * (first + i));
        else
            memcpy(values, stored + 4 * first, 4 * count);
        for (size_t i = 0; i < count; i++) lanes[i] += values[i] * query[first + i];
        for (size_t i = 0; half && i < count; i++) squares[i] += values[i] * values[i];
    }
    return finish_cosine(add_lanes(lanes), add_lanes(squares), half);
}

INLINE float largest_lane(const float *values) {
    float largest = values[0];
    for (size_t i = 1; i < LANES; i++) largest = values[i] > largest ? values[i] : largest;
    return largest;
}

INLINE size_t lane_of(const float *values, float value) {
    size_t lane = 0;
    while (lane < LANES && values[lane] != value) lane++;
    return lane % LANES;
}

static uint64_t reaching(const float *values, const float *least_scores) {
    int any = 0;
    for (size_t i = 0; i < PADDING; i++) any |= values[i] >= least_scores[i];
    uint64_t bits = 0;
    for (size_t i = 0; any && i < PADDING; i++) bits |= (uint64_t)(values[i] >= least_scores[i]) << i;
    return bits;
}

static uint32_t crc_tables[8][256];

void portable_init(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int table = 0; table < 8; table++) {
            for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0x82F63B78u : 0);
            crc_tables[table][byte] = crc;
        }
    }
}

static uint32_t crc32c(uint32_t crc, const uint8_t *data, size_t size) {
    crc = ~crc;
    for (; size >= 8; data += 8, size -= 8) {
        uint64_t word = load_u64(data) ^ crc;
        crc = 0;
        for (int i = 0; i < 8; i++) crc ^= crc_tables[7 - i][word >> 8 * i & 255];
    }
    for (; size; size--) crc = crc >> 8 ^ crc_tables[0][(crc ^ *data++) & 255];
    return ~crc;
}

const Ops portable_ops = OPS_NAMED("portable");
