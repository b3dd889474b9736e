/* Loops that the portable and the x86 files share. arm.h has its own versions of them. */

static size_t count_bits(const uint64_t *words, size_t count) {
    size_t total = 0;
    for (size_t i = 0; i < count; i++) total += (size_t)__builtin_popcountll(words[i]);
    return total;
}

static void bound_signs(const uint8_t *const *codes, size_t count, const SignQuery *query, size_t width,
                        float *bounds) {
    for (size_t i = 0; i < count; i++) {
        int ones = 0, weighted = 0;
        for (size_t word = 0; word < width / 64; word++) {
            uint64_t bits = load_u64(codes[i] + SIGN_BITS + 8 * word);
            ones += __builtin_popcountll(bits);
            for (size_t bit = 0; bit < QUERY_BITS; bit++)
                weighted += __builtin_popcountll(bits & query->planes[word * QUERY_BITS + bit]) << bit;
        }
        float along_signs = query->gain * (float)weighted + query->gain_of_ones * (float)ones + query->offset;
        bounds[i] =
            query->base - load_f32(codes[i] + SIGN_ENERGY) / 2 + load_f32(codes[i] + SIGN_MUL) * along_signs;
    }
}

typedef float Register __attribute__((vector_size(REGISTER_BYTES)));

/* Row r's product with query q goes to products[r·PANEL_QUERIES + q]. */
static void panel_products(const uint8_t *const *rows, const float *panel, size_t dim, float *products) {
    enum { FLOATS = REGISTER_BYTES / 4 };
    for (size_t first = 0; first < PANEL_QUERIES; first += 2 * FLOATS) {
        Register sums[PANEL_ROWS][2] = {0}, low, high;
        for (size_t i = 0; i < dim; i++) {
            memcpy(&low, panel + i * PANEL_QUERIES + first, sizeof low);
            memcpy(&high, panel + i * PANEL_QUERIES + first + FLOATS, sizeof high);
#pragma GCC unroll 4
            for (size_t row = 0; row < PANEL_ROWS; row++) {
                float value = load_f32(rows[row] + 4 * i);
                sums[row][0] += low * value;
                sums[row][1] += high * value;
            }
        }
#pragma GCC unroll 4
        for (size_t row = 0; row < PANEL_ROWS; row++) {
            low = sums[row][0], high = sums[row][1];
            memcpy(products + row * PANEL_QUERIES + first, &low, sizeof low);
            memcpy(products + row * PANEL_QUERIES + first + FLOATS, &high, sizeof high);
        }
    }
}
