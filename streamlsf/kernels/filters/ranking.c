#include "filters/ranking.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

/* At first, tiles are opened in proportion to the root of their number. Their number doubles whenever a
   filter has been yielded for every few of them. Stored calibrations depend on both numbers. */
#define TILES_PER_ROOT 2.5f
enum { TILES_PER_YIELD = 4 };

Status router_open(Router *router, const Filters *filters, size_t batch) {
    const Filters *top = filters->centres ? filters->centres : filters;
    size_t width = filters->width, maxima = round_up(filters->padded_m / 8 + MAX_LEVELS * LANES, LANES);
    size_t opened = filters->centres ? filters->padded_m + PADDING : 0, vectors = batch + 1;
    size_t floats = batch * top->padded_m + maxima + (4 + vectors) * width + opened;
    *router =
        (Router){filters, top,
                 .memory = malloc((floats + opened / LANES) * sizeof(float) + (4 + vectors) * width + 64)};
    if (!router->memory) return NO_MEMORY;
    router->scores = (float *)round_up((uintptr_t)router->memory, 64);
    router->maxima = router->scores + batch * top->padded_m;
    router->scratch = router->maxima + maxima;
    router->opened_scores = router->scratch + (4 + vectors) * width;
    router->tables = (uint8_t *)(router->scores + floats);
    router->opened_tiles = (uint32_t *)(router->tables + (4 + vectors) * width);
    for (size_t p = 0; p < vectors; p++) {
        PreparedVector *point = p < batch ? router->points + p : &router->residual;
        point->centred = router->scratch + (4 + p) * width;
        point->bytes = (int8_t *)router->tables + (4 + p) * width;
    }
    return OK;
}

void router_close(Router *router) { free(router->memory); }

size_t router_prepare(Router *router, const float *vectors, size_t row, size_t count) {
    const Filters *top = router->top;
    size_t batch = count - row < VECTOR_BATCH ? count - row : VECTOR_BATCH;
    for (size_t p = 0; p < batch; p++)
        ops->prepare(top, vectors + (row + p) * top->dim, router->points + p, router->scratch);
    return batch;
}

const float *router_row(Router *router, const float *vectors, size_t row, size_t count) {
    if (row % VECTOR_BATCH == 0)
        ops->score(router->top, router->points, router_prepare(router, vectors, row, count), router->scores);
    return router->scores + row % VECTOR_BATCH * router->top->padded_m;
}

static void build_tree(Ranking *ranking, float *scores, size_t size) {
    float *unused = ranking->router->maxima;
    size_t level = 0;
    for (ranking->levels[0] = scores; size > LANES; level++) {
        size_t groups = size / LANES;
        ops->maxima(ranking->levels[level], groups, unused);
        size = round_up(groups, LANES);
        for (size_t i = groups; i < size; i++) unused[i] = -INFINITY;
        ranking->levels[level + 1] = unused;
        unused += size;
    }
    ranking->top = level;
}

/* Turns a float's bits into an integer that orders as the float does, and back. */
static int32_t ordered_bits(int32_t bits) { return bits < 0 ? bits ^ INT32_MAX : bits; }

/* Halfway by the number of floats between them, which suits scores of any scale. */
static float median_float(float low, float high) {
    int32_t bits[2];
    memcpy(bits, (float[]){low, high}, sizeof bits);
    bits[0] = ordered_bits((int32_t)(((int64_t)ordered_bits(bits[0]) + ordered_bits(bits[1])) / 2));
    return load_f32((const uint8_t *)bits);
}

/* A score that `wanted` centres reach, or a few more. */
static float least_score(const Filters *centres, const float *scores, size_t wanted) {
    bool bounded = centres->metric == COSINE;
    float low = bounded ? -2 * centres->score_gain : -FLT_MAX, high = -low;
    for (int halvings = 0; halvings < (bounded ? 26 : 32); halvings++) {
        float middle = bounded ? (low + high) / 2 : median_float(low, high);
        size_t count = ops->count_reaching(scores, centres->padded_m, middle);
        *(count < wanted ? &high : &low) = middle;
        if (count >= wanted && count <= wanted + wanted / 4) break;
    }
    return low;
}

/* The centre of an open tile scores −∞. */
static void open_tiles(Ranking *ranking, size_t wanted) {
    Router *router = ranking->router;
    const Filters *centres = router->top;
    float *scores = router->scores + ranking->point * centres->padded_m, least[PADDING];
    size_t before = ranking->opened;
    least[0] = 2 * (before + wanted) > centres->m ? -FLT_MAX : least_score(centres, scores, wanted);
    for (size_t i = 1; i < PADDING; i++) least[i] = least[0];
    for (size_t first = 0; first < centres->m; first += PADDING)
        for (uint64_t left = ops->reaching(scores + first, least); left; left &= left - 1) {
            size_t tile = first + (size_t)__builtin_ctzll(left);
            if (scores[tile] > -INFINITY) router->opened_tiles[ranking->opened++] = (uint32_t)tile;
            scores[tile] = -INFINITY;
        }
    ops->score_tiles(router->filters, router->points + ranking->point, router->opened_tiles + before,
                     ranking->opened - before, router->opened_scores + before * LANES);
    ranking->scored = ranking->opened * LANES;
    build_tree(ranking, router->opened_scores, ranking->scored);
}

void ranking_start(Ranking *ranking, Router *router, size_t point, bool in_full) {
    const Filters *top = router->top;
    float *scores = router->scores + point * top->padded_m;
    *ranking = (Ranking){router, point, .scored = top->m};
    for (size_t i = top->m; i < top->padded_m; i++) scores[i] = -INFINITY;
    if (router->filters->centres)
        open_tiles(ranking, in_full ? top->m : (size_t)(TILES_PER_ROOT * sqrtf((float)top->m)));
    else
        build_tree(ranking, scores, top->padded_m);
}

static bool take_best(Ranking *ranking, Ranked *next) {
    const Filters *centres = ranking->router->filters->centres;
    if (centres && ranking->opened < centres->m && ranking->yielded * TILES_PER_YIELD >= ranking->opened)
        open_tiles(ranking, ranking->opened);
    if (ranking->yielded == ranking->scored) return false;
    ranking->yielded++;
    size_t place = ops->take_largest(ranking->levels, ranking->top, &next->score);
    next->filter =
        (uint32_t)(centres ? ranking->router->opened_tiles[place / LANES] * LANES + place % LANES : place);
    return true;
}

static Ranked scored_alone(const Ranking *ranking, uint32_t filter) {
    const Router *router = ranking->router;
    float scores[PADDING];
    ops->score_tiles(router->filters, router->points + ranking->point, (uint32_t[]){filter / LANES}, 1,
                     scores);
    return (Ranked){filter, scores[filter % LANES]};
}

bool ranking_next(Ranking *ranking, Ranked *next) {
    size_t leading = leading_filters(ranking->router->filters);
    if (ranking->led < leading) return *next = scored_alone(ranking, (uint32_t)ranking->led++), true;
    while (take_best(ranking, next))
        if (next->filter >= leading) return true;
    return false;
}
