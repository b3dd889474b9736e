/* What the kernel's parts share: filters, prepared vectors, entries, and the table of hot loops.
   The sizes and layouts of stored bytes stand here and in storage/. Python gets them from the module. */
#ifndef STREAMLSF_KERNELS_H
#define STREAMLSF_KERNELS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "streamlsf needs a little-endian machine"
#endif

#define INLINE static inline __attribute__((always_inline))

enum {
    LANES = 16,        /* filters in a tile, entries in a sign block */
    PADDING = 64,      /* widths and filter counts are padded to a multiple of this */
    MAX_WIDTH = 16384, /* keeps the 16-bit sums of the coarse scan from overflowing */
    MAX_ETA = 8,
    ROTATION_ROUNDS = 3,
    VECTOR_BATCH = 4, /* vectors scored in one pass over the filter matrix */
    TILE_BATCH = PADDING / LANES,
    CHECKSUM_BYTES = 4,
};

typedef enum { OK, NO_MEMORY, DAMAGED, CALLBACK_FAILED, STALE } Status;

typedef struct {
    const uint8_t *data;
    size_t size;
} Span;

/* The step that minimises the error of 16 even levels on a unit Gaussian. */
#define FINE_STEP 0.3352f

typedef enum { COSINE, DOT, EUCLIDEAN } Metric; /* metric.h says how each one scores */

/* Filter i scores a prepared vector as  scale[i]·<centred, row i − 7.5> + bias[i] + score_gain·base.
   A tile holds 16 rows of 4-bit values. Each 64 bytes of it hold 8 dimensions: 4 bytes a row, with
   dimensions 0-3 in the low nibbles and 4-7 in the high ones. */
typedef struct Filters {
    size_t dim, width, m, padded_m;
    const float *signs, *scale, *bias;
    const float *mean; /* rotated under cosine; else not, so that a large one is taken off without loss */
    const uint8_t *tiles;
    float score_gain;
    float spread; /* how much an item's further filters must complement its first; 0 takes the best ones */
    const struct Filters *centres; /* of the tiles, if the filters are scored in two levels */
    Metric metric;
    /* Under dot only. Items go to their nearest filters, and queries to those with the largest products. */
    bool ranks_by_product;
    /* An item farther than this from the mean may be the answer to any query. So it goes to the first
       `outlier_filters`, which every query probes. */
    float outlier_radius;
    size_t outlier_filters;
} Filters;

/* Where a row's first four bytes lie among the tiles. */
INLINE size_t tile_offset(size_t row, size_t width) {
    return row / LANES * (LANES * width / 2) + row % LANES * 4;
}

/* A vector after rotation and centring, as floats and as bytes worth `step` each. */
typedef struct {
    float *centred;
    int8_t *bytes;
    float step, norm;
    float base; /* the part of every score that depends on this vector alone */
    int32_t byte_sum;
} PreparedVector;

/* An entry estimates x's score as  base + alpha·<centred, anchor> + mul·<centred, code> + add.
   The anchor is the sum of the bucket's rows, and the code quantises what the anchor leaves of x:
   to signs at the coarse level, to 4 bits at the fine one. `add` undoes the code's error along the anchor,
   for a query near x. Under dot a query may be anywhere, so there `add` counts in units of <centred, anchor>.
   Bytes: alpha, coarse mul and coarse add as bfloat16; then the fine part: row id, mul, add, code. Byte j of
   the code holds dimension j in its low nibble and dimension j + width/2 in its high one. */
enum { FACTOR_BYTES = 2, COARSE_BYTES = 6, FINE_MUL = 8, FINE_ADD = 12, FINE_CODE = 16 };

INLINE size_t fine_bytes(size_t width) { return FINE_CODE + width / 2; }
INLINE size_t entry_bytes(size_t width) { return COARSE_BYTES + fine_bytes(width); }
INLINE size_t round_up(size_t n, size_t unit) { return (n + unit - 1) / unit * unit; }

/* A checked view of a bucket page. The first `blocked` entries have sign blocks. */
typedef struct {
    size_t count, blocked;
    const uint8_t *alphas, *muls, *adds, *signs, *fine;
} Page;

/* The coarse test: an entry survives if  alpha·anchor + mul·(gain·sum + offset) + add·add_unit >= kth_score,
   where sum adds up one table value for each nibble of the entry's signs. */
typedef struct {
    const uint8_t *low_tables, *high_tables; /* 16 bytes for each byte of signs */
    float anchor, add_unit, gain, offset, kth_score;
    Span ahead; /* what will be scanned next */
} CoarseScan;

/* A query as the sign codes of a segment need it (metadata/sign_codes.h). A code's bound is
   base − energy/2 + mul·(gain·<levels, bits> + gain_of_ones·<1, bits> + offset). */
enum { QUERY_BITS = 4, SIGN_MUL = 0, SIGN_ENERGY = 4, SIGN_BITS = 8 };
typedef struct {
    uint64_t *planes; /* for each 64 dimensions, the QUERY_BITS bits of their levels */
    float base, gain, gain_of_ones, offset;
    float norm, step;
} SignQuery;

/* The exact scan multiplies so many rows with so many queries at once. */
enum { PANEL_ROWS = 4, PANEL_QUERIES = 32 };

typedef struct {
    const char *name;
    void (*rotate)(const Filters *, const float *vector, float *rotated, float *scratch);
    void (*prepare)(const Filters *, const float *vector, PreparedVector *, float *scratch);
    void (*score)(const Filters *, const PreparedVector *, size_t count, float *scores);
    /* LANES scores for each tile, in room for a multiple of TILE_BATCH tiles. */
    void (*score_tiles)(const Filters *, const PreparedVector *, const uint32_t *tiles, size_t count,
                        float *scores);
    /* What is left of the vector after a filter, prepared for comparing residuals. */
    void (*residual)(const Filters *, const PreparedVector *, uint32_t filter, PreparedVector *,
                     float *scratch);
    size_t (*count_reaching)(const float *values, size_t count, float least);
    /* A tree whose levels hold the largest of each LANES values below, up to one of LANES values. */
    void (*maxima)(const float *values, size_t groups, float *maxima);
    size_t (*take_largest)(float *const *levels, size_t top, float *value);
    uint64_t (*reaching)(const float *values, const float *least_scores); /* a bit for each of PADDING */
    void (*encode)(const Filters *, const PreparedVector *, const uint32_t *subset, size_t eta,
                   uint8_t *entry, float *scratch);
    void (*build_tables)(const PreparedVector *, size_t width, uint8_t *tables, CoarseScan *, float *scratch);
    size_t (*scan_signs)(const Page *, const CoarseScan *, size_t width, uint16_t *survivors);
    int32_t (*fine_dot)(const uint8_t *code, const int8_t *query, size_t width);
    float (*cosine)(const uint8_t *stored, bool half, const float *query, size_t dim);
    float (*dot_product)(const uint8_t *stored, bool half, const float *query, size_t dim);
    float (*distance)(const uint8_t *stored, bool half, const float *query, size_t dim);
    void (*widen)(const uint8_t *halves, size_t dim, bool to_unit, float *vector);
    /* `panel` has each dimension's PANEL_QUERIES values side by side. */
    void (*panel_products)(const uint8_t *const *rows, const float *panel, size_t dim, float *products);
    void (*encode_signs)(const PreparedVector *, size_t width, uint8_t *code);
    void (*prepare_signs)(const float *rotated, const uint8_t *mean, size_t width, SignQuery *,
                          float *scratch);
    void (*bound_signs)(const uint8_t *const *codes, size_t count, const SignQuery *, size_t width,
                        float *bounds);
    size_t (*count_bits)(const uint64_t *words, size_t count);
    uint32_t (*crc32c)(uint32_t crc, const uint8_t *data, size_t size);
} Ops;

extern const Ops *ops;
extern const Ops portable_ops;
void portable_init(void);
#if defined(__x86_64__)
extern const Ops avx2_ops, avx512_ops;
#endif

/* Stored values may be unaligned. */
INLINE uint16_t load_u16(const uint8_t *p) {
    uint16_t v;
    memcpy(&v, p, sizeof v);
    return v;
}
INLINE uint32_t load_u32(const uint8_t *p) {
    uint32_t v;
    memcpy(&v, p, sizeof v);
    return v;
}
INLINE uint64_t load_u64(const uint8_t *p) {
    uint64_t v;
    memcpy(&v, p, sizeof v);
    return v;
}
INLINE float load_f32(const uint8_t *p) {
    float v;
    memcpy(&v, p, sizeof v);
    return v;
}
INLINE float load_bf16(const uint8_t *p) {
    uint32_t bits = (uint32_t)p[0] << 16 | (uint32_t)p[1] << 24;
    return load_f32((const uint8_t *)&bits);
}
INLINE void store_u32(uint8_t *p, uint32_t v) { memcpy(p, &v, sizeof v); }
INLINE void store_u64(uint8_t *p, uint64_t v) { memcpy(p, &v, sizeof v); }
INLINE void store_f32(uint8_t *p, float v) { memcpy(p, &v, sizeof v); }

INLINE void cpu_prefetch(const uint8_t *start, size_t size) {
    for (size_t offset = 0; offset < size; offset += 64) __builtin_prefetch(start + offset);
    if (size) __builtin_prefetch(start + size - 1);
}

/* Whether the value ends with the CRC-32C of what comes before. */
INLINE bool has_valid_checksum(Span value) {
    if (value.size < CHECKSUM_BYTES) return false;
    size_t body = value.size - CHECKSUM_BYTES;
    return ops->crc32c(0, value.data, body) == load_u32(value.data + body);
}

typedef struct {
    const uint64_t *values;
    size_t count;
} Sorted;

INLINE size_t lower_bound(Sorted set, uint64_t value) {
    size_t low = 0, count = set.count;
    while (count > 1) {
        size_t half = count / 2;
        low += set.values[low + half - 1] < value ? half : 0;
        count -= half;
    }
    return low + (count && set.values[low] < value);
}

INLINE bool contains(Sorted set, uint64_t value) {
    size_t at = lower_bound(set, value);
    return at < set.count && set.values[at] == value;
}

/* A set that grows: sorted runs, merged by like size so that they stay few. */
enum { MAX_RUNS = 64 };
typedef struct {
    size_t count;
    Sorted runs[MAX_RUNS];
} SortedRuns;

/* Packs the lowest bit of each of eight bytes into one. */
INLINE uint8_t gather_bits(uint64_t bytes) {
    return (uint8_t)((bytes & 0x0101010101010101u) * 0x0102040810204080u >> 56);
}

INLINE size_t scatter(uint64_t key) { return (size_t)((key * 0x9E3779B97F4A7C15u) >> 32); }

/* A growing array of bytes. */
typedef struct {
    void *data;
    size_t size, capacity;
} Buffer;

/* Makes room for `size` more bytes and returns them, or NULL. */
void *buffer_extend(Buffer *, size_t size);

INLINE Status buffer_append(Buffer *buffer, const void *data, size_t size) {
    void *slot = buffer_extend(buffer, size);
    if (slot && size) memcpy(slot, data, size);
    return slot ? OK : NO_MEMORY;
}

#endif
