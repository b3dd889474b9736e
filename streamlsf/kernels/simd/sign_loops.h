/* The loops of metadata/sign_codes.h, which each instruction set's file includes after loops.h. */

static void encode_signs(const PreparedVector *point, size_t width, uint8_t *code) {
    float magnitudes[LANES] = {0}, energy = point->norm * point->norm;
    for (size_t first = 0; first < width; first += PADDING) {
        const float *values = point->centred + first;
        uint8_t positive[PADDING];
        for (size_t i = 0; i < PADDING; i++) positive[i] = values[i] > 0;
        for (size_t i = 0; i < PADDING; i += LANES)
            for (size_t lane = 0; lane < LANES; lane++) magnitudes[lane] += fabsf(values[i + lane]);
        for (size_t i = 0; i < PADDING; i += 8)
            code[SIGN_BITS + (first + i) / 8] = gather_bits(load_u64(positive + i));
    }
    store_f32(code + SIGN_MUL, ratio(energy, add_lanes(magnitudes)));
    store_f32(code + SIGN_ENERGY, energy);
}

/* Rounds the centred query to levels from 0 to 15, which stand for (level − 7.5)·step. */
static void prepare_signs(const float *rotated, const uint8_t *mean, size_t width, SignQuery *query,
                          float *scratch) {
    float *restrict centred = scratch;
    uint8_t *restrict levels = (uint8_t *)(scratch + width), *planes = (uint8_t *)query->planes;
    subtract(rotated, 1, (const float *)mean, centred, width);
    query->norm = sqrtf(dot(centred, centred, width));
    query->step = largest_magnitude(centred, width) / 8;
    float inverse = ratio(1, query->step);
    int32_t sum = 0;
    for (size_t i = 0; i < width; i++)
        sum += levels[i] = (uint8_t)(int32_t)clamp(centred[i] * inverse + 8, 0, 15);
    for (size_t byte = 0; byte < width / 8; byte++)
        for (size_t bit = 0; bit < QUERY_BITS; bit++)
            planes[(byte / 8 * QUERY_BITS + bit) * 8 + byte % 8] =
                gather_bits(load_u64(levels + 8 * byte) >> bit);
    query->gain = 2 * query->step;
    query->gain_of_ones = -15 * query->step;
    query->offset = (7.5f * (float)width - (float)sum) * query->step;
}
