#include "calibration/range_levels.h"

#include <math.h>

/* After the last filter, a full scan finds an item that is in no bucket. */
static float replay(const SoughtItems *sought, size_t query, Ranking *ranking) {
    const Router *router = ranking->router;
    float norm = router->points[ranking->point].norm, peak = -INFINITY, best = 0;
    Ranked next;
    for (size_t steps = 0, shared = 0; shared < sought->eta && ranking_next(ranking, &next); steps++) {
        if (steps)
            peak = fmaxf(peak, range_score(router->filters, norm, best, next.score, steps, sought->radius));
        else
            best = next.score;
        for (int64_t at = query ? sought->ends[query - 1] : 0; at < sought->ends[query]; at++)
            shared += sought->signatures[at] == next.filter;
    }
    return peak;
}

Status range_levels(const Filters *filters, const SoughtItems *sought, const float *queries, size_t count,
                    float *levels) {
    Router router;
    Status status = router_open(&router, filters, VECTOR_BATCH);
    for (size_t q = 0; q < count && !status; q++) {
        Ranking ranking;
        router_row(&router, queries, q, count);
        ranking_start(&ranking, &router, q % VECTOR_BATCH, false);
        levels[q] = replay(sought, q, &ranking);
    }
    router_close(&router);
    return status;
}
