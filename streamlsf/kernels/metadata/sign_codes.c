#include "metadata/sign_codes.h"

#include <stdlib.h>

#include "filters/routing.h"

enum { MEAN_SAMPLE = 256 };

static const float *vector_of(const Row *record, Metric metric, bool half, size_t dim, float *vector) {
    if (half)
        ops->widen(record->payload.data, dim, metric == COSINE, vector);
    else
        memcpy(vector, record->payload.data, dim * sizeof *vector);
    return vector;
}

Status write_sign_codes(const Filters *rotation, const Row *records, size_t count, Metric metric, bool half,
                        uint8_t *codes) {
    size_t dim = rotation->dim, width = rotation->width, sample = count < MEAN_SAMPLE ? count : MEAN_SAMPLE;
    Filters centring = *rotation;
    Router router;
    float *vector = calloc(3 * width, sizeof *vector);
    Status status = router_open(&router, rotation, 1) || !vector ? NO_MEMORY : OK;
    if (!status) {
        float *sum = vector + width, *mean = sum + width;
        for (size_t i = 0; i < sample; i++) {
            vector_of(records + i * count / sample, metric, half, dim, vector);
            for (size_t j = 0; j < dim; j++) sum[j] += vector[j] / (float)sample;
        }
        ops->rotate(rotation, sum, mean, router.scratch);
        centring.mean = mean;
        memcpy(codes, mean, 4 * width);
    }
    for (size_t i = 0; i < count && !status; i++) {
        if (i + 1 < count) cpu_prefetch(records[i + 1].payload.data, dim * (half ? 2 : 4));
        status = row_is_intact(records + i) ? OK : DAMAGED;
        ops->prepare(&centring, vector_of(records + i, metric, half, dim, vector), router.points,
                     router.scratch);
        ops->encode_signs(router.points, width, codes + sign_codes_bytes(i, width));
        if (metric == DOT) store_f32(codes + sign_codes_bytes(i, width) + SIGN_ENERGY, 0);
    }
    router_close(&router);
    free(vector);
    return status;
}
