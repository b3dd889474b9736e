#include "search/success_probability.h"

#include <math.h>

enum { TAIL_RANGE = 8, TAIL_STEPS = 128, TAIL_POINTS = 2 * TAIL_RANGE * TAIL_STEPS };
static float tail_table[TAIL_POINTS + 2];

void probability_init_tables(void) {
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

void probability_start(SuccessProbability *success, size_t m, size_t eta, Bounds bounds) {
    *success = (SuccessProbability){.m = m, .eta = eta, .bounds = bounds, .cosine = -2, .points = 1};
    success->grid[0] = bounds.threshold;
    bool topped_up = bounds.min_passes >= eta, cut = bounds.max_passes < m;
    if (!topped_up && !cut) return;
    /* The grid spans the scores at which a place in the signature is in doubt. */
    float low = bounds.threshold, high = score_beaten_by(0.01f, m);
    if (topped_up) low = fminf(low, score_beaten_by(2.5f * (float)bounds.min_passes + 8, m));
    if (cut) low = fmaxf(low, score_beaten_by(2.5f * (float)bounds.max_passes + 8, m));
    float step = fmaxf(high - low, 0.1f) / (GRID - 1);
    if (bounds.threshold > low && bounds.threshold < high)
        low = bounds.threshold - step * ceilf((bounds.threshold - low) / step);
    success->points = GRID;
    for (size_t g = 0; g < GRID; g++) success->grid[g] = low + step * (float)g;
}

static void restart(SuccessProbability *success, float cosine) {
    success->cosine = cosine;
    success->inverse_sine = 1 / sqrtf(1 - cosine * cosine);
    success->counted = 0;
    success->lowest_score = 6;
    memset(success->passing, 0, sizeof success->passing);
    for (size_t g = 0; g < success->points; g++) {
        success->passing[0][g] = 1;
        success->above[g] = 0;
    }
}

INLINE float beats(const SuccessProbability *success, size_t g, float score) {
    return tail((success->grid[g] - score * success->cosine) * success->inverse_sine);
}

static void count_filter(SuccessProbability *success, float score) {
    for (size_t g = 0; g < success->points; g++) {
        float p = beats(success, g, score);
        for (size_t i = success->eta - 1; i; i--)
            success->passing[i][g] += p * (success->passing[i - 1][g] - success->passing[i][g]);
        success->passing[0][g] *= 1 - p;
    }
}

static void integrate_down_to(SuccessProbability *success, float score) {
    while (success->lowest_score > fmaxf(score, -TAIL_RANGE)) {
        float high = success->lowest_score, low = fmaxf(score, high - 0.1f), mass = tail(low) - tail(high);
        for (size_t g = 0; g < success->points; g++)
            success->above[g] += mass * beats(success, g, (low + high) / 2);
        success->lowest_score = low;
    }
}

/* P(v beats grid point g) */
static float reaches(const SuccessProbability *success, size_t g) {
    float short_of = 0;
    for (size_t i = 0; i < success->eta; i++) short_of += success->passing[i][g];
    return 1 - short_of;
}

/* The expected number of unprobed filters on which the point beats grid point g. */
static double rivals(const SuccessProbability *success, size_t g) {
    double each = (tail(success->grid[g]) - success->above[g]) / fmax(1 - tail(success->lowest_score), 1e-6);
    return (double)(success->m - success->counted) * fmin(fmax(each, 0), 1);
}

static double poisson_at_most(double mean, size_t most) {
    if (most > 200)
        return tail((float)(2 * (sqrt(mean) - sqrt((double)most + 0.5)))); /* exp would underflow */
    double term = exp(-mean), sum = term;
    for (size_t i = 1; i <= most; i++) sum += term *= mean / (double)i;
    return sum;
}

static double found(SuccessProbability *success) {
    double total = 0;
    for (size_t g = 0; g < success->points; g++) {
        bool last = g + 1 == success->points, passes = success->grid[g] >= success->bounds.threshold - 1e-4f;
        size_t places = passes ? success->bounds.max_passes : success->bounds.min_passes;
        double mass = reaches(success, g) - (last ? 0 : reaches(success, g + 1));
        if (places >= success->m)
            total += mass;
        else if (places >= success->eta && mass > 1e-6)
            total += mass * poisson_at_most((rivals(success, g) + rivals(success, last ? g : g + 1)) / 2,
                                            places - success->eta);
    }
    return total;
}

bool probability_reaches(SuccessProbability *success, const Ranked *probed, size_t count, float cosine,
                         float target) {
    if (!(cosine > 0) || !count) return false;
    /* Counting again is dear, and a cosine that lags a little only errs on the safe side. */
    cosine = fminf(cosine, 0.9995f);
    if (cosine > success->cosine + 0.002f || cosine < success->cosine) restart(success, cosine);
    for (; success->counted < count; success->counted++)
        count_filter(success, probed[success->counted].score);
    if (reaches(success, 0) < target) return false;
    if (success->points > 1) integrate_down_to(success, probed[count - 1].score);
    return found(success) >= target;
}
