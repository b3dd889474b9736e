#include "chance.h"

#include <math.h>

enum { TAIL_RANGE = 8, TAIL_STEPS = 128, TAIL_POINTS = 2 * TAIL_RANGE * TAIL_STEPS };
static float tail_table[TAIL_POINTS + 2];

void chance_init_tables(void) {
    for (int i = 0; i < TAIL_POINTS + 2; i++)
        tail_table[i] = (float)(erfc(((double)i / TAIL_STEPS - TAIL_RANGE) / sqrt(2)) / 2);
}

/* P(N(0, 1) > t) */
INLINE float tail(float t) {
    float at = (t + TAIL_RANGE) * TAIL_STEPS;
    at = at > 0 ? (at < TAIL_POINTS ? at : TAIL_POINTS) : 0;
    int below = (int)at;
    return tail_table[below] + (at - (float)below) * (tail_table[below + 1] - tail_table[below]);
}

/* The score that `count` of m filters are expected to beat. */
static float score_beaten_by(float count, size_t m) {
    float low = -4, high = TAIL_RANGE;
    for (int i = 0; i < 10; i++) {
        float middle = (low + high) / 2;
        *(tail(middle) * (float)m > count ? &low : &high) = middle;
    }
    return low;
}

void chance_start(Chance *chance, size_t m, size_t eta, Bounds bounds) {
    *chance = (Chance){.m = m, .eta = eta, .bounds = bounds, .cosine = -2, .points = 1};
    chance->grid[0] = bounds.threshold;
    bool topped_up = bounds.min_passes >= eta, cut = bounds.max_passes < m;
    if (!topped_up && !cut) return;
    /* The grid spans the scores at which a place in the signature is in doubt. */
    float low = bounds.threshold, high = score_beaten_by(0.01f, m);
    if (topped_up) low = fminf(low, score_beaten_by(2.5f * (float)bounds.min_passes + 8, m));
    if (cut) low = fmaxf(low, score_beaten_by(2.5f * (float)bounds.max_passes + 8, m));
    float step = fmaxf(high - low, 0.1f) / (GRID - 1);
    if (bounds.threshold > low && bounds.threshold < high)
        low = bounds.threshold - step * ceilf((bounds.threshold - low) / step);
    chance->points = GRID;
    for (size_t g = 0; g < GRID; g++) chance->grid[g] = low + step * (float)g;
}

static void restart(Chance *chance, float cosine) {
    chance->cosine = cosine;
    chance->inverse_sine = 1 / sqrtf(1 - cosine * cosine);
    chance->counted = 0;
    chance->lowest_score = 6;
    memset(chance->passing, 0, sizeof chance->passing);
    for (size_t g = 0; g < chance->points; g++) {
        chance->passing[0][g] = 1;
        chance->above[g] = 0;
    }
}

INLINE float beats(const Chance *chance, size_t g, float score) {
    return tail((chance->grid[g] - score * chance->cosine) * chance->inverse_sine);
}

static void count_filter(Chance *chance, float score) {
    for (size_t g = 0; g < chance->points; g++) {
        float p = beats(chance, g, score);
        for (size_t i = chance->eta - 1; i; i--)
            chance->passing[i][g] += p * (chance->passing[i - 1][g] - chance->passing[i][g]);
        chance->passing[0][g] *= 1 - p;
    }
}

static void integrate_down_to(Chance *chance, float score) {
    while (chance->lowest_score > fmaxf(score, -TAIL_RANGE)) {
        float high = chance->lowest_score, low = fmaxf(score, high - 0.1f), mass = tail(low) - tail(high);
        for (size_t g = 0; g < chance->points; g++)
            chance->above[g] += mass * beats(chance, g, (low + high) / 2);
        chance->lowest_score = low;
    }
}

/* P(v beats grid point g) */
static float reaches(const Chance *chance, size_t g) {
    float short_of = 0;
    for (size_t i = 0; i < chance->eta; i++) short_of += chance->passing[i][g];
    return 1 - short_of;
}

/* The expected number of unprobed filters on which the point beats grid point g. */
static double rivals(const Chance *chance, size_t g) {
    double each = (tail(chance->grid[g]) - chance->above[g]) / fmax(1 - tail(chance->lowest_score), 1e-6);
    return (double)(chance->m - chance->counted) * fmin(fmax(each, 0), 1);
}

static double poisson_at_most(double mean, size_t most) {
    if (most > 200)
        return tail((float)(2 * (sqrt(mean) - sqrt((double)most + 0.5)))); /* exp would underflow */
    double term = exp(-mean), sum = term;
    for (size_t i = 1; i <= most; i++) sum += term *= mean / (double)i;
    return sum;
}

static double found(Chance *chance) {
    double total = 0;
    for (size_t g = 0; g < chance->points; g++) {
        bool last = g + 1 == chance->points, passes = chance->grid[g] >= chance->bounds.threshold - 1e-4f;
        size_t places = passes ? chance->bounds.max_passes : chance->bounds.min_passes;
        double mass = reaches(chance, g) - (last ? 0 : reaches(chance, g + 1));
        if (places >= chance->m)
            total += mass;
        else if (places >= chance->eta && mass > 1e-6)
            total += mass * poisson_at_most((rivals(chance, g) + rivals(chance, last ? g : g + 1)) / 2,
                                            places - chance->eta);
    }
    return total;
}

bool chance_reaches(Chance *chance, const Ranked *probed, size_t count, float cosine, float target) {
    if (!(cosine > 0) || !count) return false;
    /* Counting again is dear, and a cosine that lags a little only errs on the safe side. */
    cosine = fminf(cosine, 0.9995f);
    if (cosine > chance->cosine + 0.002f || cosine < chance->cosine) restart(chance, cosine);
    for (; chance->counted < count; chance->counted++) count_filter(chance, probed[chance->counted].score);
    if (reaches(chance, 0) < target) return false;
    if (chance->points > 1) integrate_down_to(chance, probed[count - 1].score);
    return found(chance) >= target;
}
