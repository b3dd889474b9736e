/* The loops that differ between the metrics. loops.h includes them. */

static void prepare(const Filters *filters, const float *vector, PreparedVector *point, float *scratch) {
    float *centred = point->centred;
    if (filters->metric == COSINE) {
        rotate(filters, vector, centred, scratch);
        point->base = dot(centred, filters->mean, filters->width);
        subtract(centred, 1, filters->mean, centred, filters->width);
        round_to_bytes(point, filters->width);
        return;
    }
    if (filters->ranks_by_product)
        scale_to_unit(vector, filters->dim, centred);
    else
        for (size_t i = 0; i < filters->dim; i++) centred[i] = vector[i] - filters->mean[i];
    rotate(filters, centred, centred, scratch);
    round_to_bytes(point, filters->width);
    point->base = filters->ranks_by_product ? 0 : -point->norm * point->norm / 2;
}

/* The part of an item's score with any query that depends on the item alone. */
INLINE float item_term(const Filters *filters, const PreparedVector *item) {
    return filters->metric == COSINE ? dot(item->centred, filters->mean, filters->width) : item->base;
}

/* Four lanes are what every CPU has. */
typedef float Quad __attribute__((vector_size(16)));

INLINE Quad load_quad(const uint8_t *stored, bool half, size_t i) {
    typedef uint16_t Halves __attribute__((vector_size(8)));
    typedef uint32_t Bits __attribute__((vector_size(16)));
    Quad values;
    Halves halves;
    if (!half) return memcpy(&values, stored + 4 * i, sizeof values), values;
    memcpy(&halves, stored + 2 * i, sizeof halves);
#if defined(__aarch64__)
    __asm__("fcvtl %0.4s, %1.4h" : "=w"(values) : "w"(halves)); /* the same bits in one instruction */
    return values;
#endif
    Bits bits = __builtin_convertvector(halves, Bits);
    return (Quad)((bits & 0x8000) << 16 | (bits & 0x7FFF) << 13) * 0x1p112f; /* as in load_f16 */
}

INLINE Quad pair_terms(const uint8_t *stored, bool half, const float *query, size_t i, bool differences) {
    Quad x = load_quad(stored, half, i), q = load_quad((const uint8_t *)query, false, i);
    return differences ? (x - q) * (x - q) : x * q;
}

/* The sum of the products, or of the squared differences. */
INLINE float sum_pairs(const uint8_t *stored, bool half, const float *query, size_t dim, bool differences) {
    Quad sums[4] = {0};
    size_t i = 0, size = half ? 2 : 4;
    for (; i + LANES <= dim; i += LANES)
#pragma GCC unroll 4
        for (size_t part = 0; part < 4; part++)
            sums[part] += pair_terms(stored, half, query, i + 4 * part, differences);
#pragma GCC unroll 4
    for (size_t part = 0; part < 4; part++, i += 4) {
        if (i + 4 <= dim) {
            sums[part] += pair_terms(stored, half, query, i, differences);
        } else if (i < dim) {
            float last_stored[4] = {0}, last_query[4] = {0};
            memcpy(last_stored, stored + size * i, size * (dim - i));
            memcpy(last_query, query + i, sizeof(float) * (dim - i));
            sums[part] += pair_terms((const uint8_t *)last_stored, half, last_query, 0, differences);
        }
    }
    Quad lanes = (sums[0] + sums[2]) + (sums[1] + sums[3]); /* in the order of `add_lanes` */
    return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
}

static float dot_product(const uint8_t *stored, bool half, const float *query, size_t dim) {
    return half ? sum_pairs(stored, true, query, dim, false) : sum_pairs(stored, false, query, dim, false);
}

/* From the differences, so that nothing cancels. Squares that are too small for floats take doubles. */
static float distance(const uint8_t *stored, bool half, const float *query, size_t dim) {
    float square =
        half ? sum_pairs(stored, true, query, dim, true) : sum_pairs(stored, false, query, dim, true);
    if (square > 1e-28f) return sqrtf(square);
    double sum = 0;
    for (size_t i = 0; i < dim; i++) {
        double difference = (half ? load_f16(stored + 2 * i) : load_f32(stored + 4 * i)) - query[i];
        sum += difference * difference;
    }
    return (float)sqrt(sum);
}
