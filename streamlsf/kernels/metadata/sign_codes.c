#include "metadata/sign_codes.h"

#include <stdlib.h>

#include "filters/routing.h"

enum { MEAN_SAMPLE = 256 };

static const float *vector_of(const Row *record, bool half, size_t dim, float *unit) {
    if (half)
        ops->widen(record->payload.data, dim, unit);
    else
        memcpy(unit, record->payload.data, dim * sizeof *unit);
    return unit;
}

Status write_sign_codes(const Filters *rotation, const Row *records, size_t count, bool half,
                        uint8_t *codes) {
    size_t dim = rotation->dim, width = rotation->width, sample = count < MEAN_SAMPLE ? count : MEAN_SAMPLE;
    Filters centring = *rotation;
    Router router;
    float *unit = calloc(3 * width, sizeof *unit);
    Status status = router_open(&router, rotation, 1) || !unit ? NO_MEMORY : OK;
    if (!status) {
        float *sum = unit + width, *mean = sum + width;
        for (size_t i = 0; i < sample; i++) {
            vector_of(records + i * count / sample, half, dim, unit);
            for (size_t j = 0; j < dim; j++) sum[j] += unit[j] / (float)sample;
        }
        ops->rotate(rotation, sum, mean, router.scratch);
        centring.mean = mean;
        memcpy(codes, mean, 4 * width);
    }
    for (size_t i = 0; i < count && !status; i++) {
        if (i + 1 < count) cpu_prefetch(records[i + 1].payload.data, dim * (half ? 2 : 4));
        status = row_is_intact(records + i) ? OK : DAMAGED;
        ops->prepare(&centring, vector_of(records + i, half, dim, unit), router.points, router.scratch);
        ops->encode_signs(router.points, width, codes + sign_codes_bytes(i, width));
    }
    router_close(&router);
    free(unit);
    return status;
}
