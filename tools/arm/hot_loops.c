/* Calls each hot loop once on each of this CPU's paths, for instruction_counts.py to trace.
   Prints a line for each call, in order. Usage: hot_loops WIDTH */
#include <stdio.h>
#include <stdlib.h>

#include "simd/paths.h"

enum { FILTERS = 256, ENTRIES = 256, WORDS = 512, PAGE_BYTES = 4096 };

const Ops *ops;

/* The trace names the function of each instruction, so these two mark what is counted. */
__attribute__((noipa)) static void start_counting(void) {}
__attribute__((noipa)) static void stop_counting(void) {}

#define COUNT(label, call)                    \
    do {                                      \
        printf("%s\t%s\n", ops->name, label); \
        start_counting();                     \
        ops->call;                            \
        stop_counting();                      \
    } while (0)

static void *zeros(size_t size) {
    void *memory = calloc(size, 1);
    if (!memory) abort();
    return memory;
}

static uint32_t next_random(void) {
    static uint32_t state = 1;
    return state = state * 1664525 + 1013904223;
}

/* `size` is a multiple of four. Read as halves, the bytes are finite. */
static uint8_t *random_bytes(size_t size) {
    uint8_t *bytes = zeros(size);
    for (size_t at = 0; at < size; at += 4) store_u32(bytes + at, next_random() & 0xBFFFBFFF);
    return bytes;
}

static float *random_floats(size_t count) {
    float *values = zeros(count * sizeof *values);
    for (size_t i = 0; i < count; i++) values[i] = (float)(int32_t)next_random() * 0x1p-31f;
    return values;
}

typedef struct {
    Filters filters;
    PreparedVector points[VECTOR_BATCH];
    float *vector, *panel, *scores, *scratch;
    uint8_t *stored; /* stands in for codes, pages and halves: no loop branches on their values */
} Inputs;

static Inputs new_inputs(size_t width) {
    Inputs in = {
        .filters = {.dim = width,
                    .width = width,
                    .m = FILTERS,
                    .padded_m = FILTERS,
                    .score_gain = 1,
                    .signs = random_floats(ROTATION_ROUNDS * width),
                    .mean = random_floats(width),
                    .scale = random_floats(FILTERS),
                    .bias = random_floats(FILTERS),
                    .tiles = random_bytes(FILTERS * width / 2)},
        .vector = random_floats(width),
        .panel = zeros(PANEL_QUERIES * width * sizeof(float)),
        .scores = zeros(VECTOR_BATCH * FILTERS * sizeof(float)),
        .scratch = zeros(8 * width * sizeof(float)),
        .stored = random_bytes(ENTRIES * width / 8 + PAGE_BYTES),
    };
    for (size_t p = 0; p < VECTOR_BATCH; p++)
        in.points[p] = (PreparedVector){.centred = zeros(width * sizeof(float)), .bytes = zeros(width)};
    return in;
}

static void count_routing(Inputs *in) {
    const Filters *filters = &in->filters;
    float *maxima = zeros(FILTERS / LANES * sizeof(float)), *levels[] = {in->scores, maxima}, best;
    uint32_t subset[] = {7};
    COUNT("rotate and round a vector", prepare(filters, in->vector, in->points, in->scratch));
    COUNT("score 256 filters for one vector", score(filters, in->points, 1, in->scores));
    COUNT("score 256 filters for four vectors", score(filters, in->points, VECTOR_BATCH, in->scores));
    COUNT("find the maxima of 256 scores", maxima(in->scores, FILTERS / LANES, maxima));
    COUNT("take the best of 256 scores", take_largest(levels, 1, &best));
    COUNT("compare 64 scores with their thresholds", reaching(in->scores, filters->bias));
    COUNT("encode an entry",
          encode(filters, in->points, subset, 1, zeros(entry_bytes(filters->width)), in->scratch));
}

static void count_scanning(Inputs *in) {
    size_t width = in->filters.width;
    uint8_t *factors = zeros(ENTRIES * FACTOR_BYTES), *tables = zeros(4 * width);
    uint16_t survivors[ENTRIES];
    Page page = {ENTRIES, ENTRIES, .alphas = factors, .muls = factors, .adds = factors, .signs = in->stored};
    CoarseScan coarse = {.kth_score = 1}; /* no entry survives, and in a real scan few do */
    COUNT("build a query's tables", build_tables(in->points, width, tables, &coarse, in->scratch));
    COUNT("scan 256 entries", scan_signs(&page, &coarse, width, survivors));
    COUNT("estimate from a 4-bit code", fine_dot(in->stored, in->points->bytes, width));

    const uint8_t *codes[ENTRIES];
    for (size_t i = 0; i < ENTRIES; i++) codes[i] = in->stored + i * width / 8;
    SignQuery query = {.planes = (uint64_t *)random_bytes(QUERY_BITS * width / 8)};
    COUNT("scan 256 matches of a condition", bound_signs(codes, ENTRIES, &query, width, in->scores));
    COUNT("count the bits of 4 KB", count_bits((const uint64_t *)in->stored, WORDS));
    COUNT("checksum 4 KB", crc32c(0, in->stored, PAGE_BYTES));
}

static void count_exact_scores(Inputs *in) {
    size_t dim = in->filters.dim;
    const uint8_t *row = (const uint8_t *)in->vector, *rows[PANEL_ROWS] = {row, row, row, row};
    COUNT("rerank a float32 vector", cosine(row, false, in->vector, dim));
    COUNT("rerank a float16 vector", cosine(in->stored, true, in->vector, dim));
    COUNT("rerank a float16 vector by distance", distance(in->stored, true, in->vector, dim));
    COUNT("widen a float16 vector", widen(in->stored, dim, true, in->scratch));
    COUNT("score 4 vectors exactly for 32 queries", panel_products(rows, in->panel, dim, in->scores));
}

int main(int argc, char **argv) {
    size_t width = argc == 2 ? strtoul(argv[1], NULL, 10) : 0;
    if (!width || width % PADDING || width > MAX_WIDTH) {
        fprintf(stderr, "the width must be a multiple of %d, up to %d\n", PADDING, MAX_WIDTH);
        return 2;
    }
    portable_init();
    Inputs inputs = new_inputs(width);
    const Ops *paths[MAX_PATHS];
    for (size_t i = supported_paths(paths); i--;) {
        ops = paths[i];
        count_routing(&inputs);
        count_scanning(&inputs);
        count_exact_scores(&inputs);
    }
    return 0;
}
