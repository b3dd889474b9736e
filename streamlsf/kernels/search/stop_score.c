/* Stored calibrations are values of these functions: to change one is to start a new stopping rule, with a
   number of its own in storage/supported.py. */
#include "search/stop_score.h"

#include <math.h>

#include "search/stop_weights.h"

enum { STEP_EFFORT = 100 }; /* what coming to one more filter costs, in entries */
/* At 0, every query would stop at the same predicted recall. At 1, the mean recall would be cheapest, and
   hard queries would pay for it. */
#define EFFORT_WEIGHT 0.6f

static float within(float value, float low, float high) {
    value = value > low ? value : low; /* NaN too */
    return value < high ? value : high;
}

/* Errs by less than 0.001. Unlike the C library's, it vectorises, and is the same on every system. */
INLINE float rough_log(float value) {
    uint32_t bits = load_u32((const uint8_t *)&value), mantissa = (bits & 0x7FFFFF) | 0x3F800000;
    float x = load_f32((const uint8_t *)&mantissa) - 1;
    return 0.693147f * (float)((int32_t)(bits >> 23) - 127) + x * (0.98662f + x * (x * 0.11505f - 0.40852f));
}

/* Sums over the candidates that reach the k-th score. */
typedef struct {
    float count, met_once, outliers, meetings, steps, last_step, lead, most_lead, fall, mul;
} HitSums;

static HitSums sum_hits(const Progress *at, float best) {
    const Candidate *candidates = at->shortlist->candidates.data;
    HitSums sums = {0};
    for (size_t i = 0; i < candidate_count(at->shortlist); i++) {
        const Candidate *hit = candidates + i;
        float lead = hit->estimate - at->kth, step = (float)hit->step + 1;
        if (!(lead >= 0)) continue;
        float fall = best - at->probed[hit->step].score;
        sums.count++;
        sums.met_once += hit->meetings == 1;
        sums.outliers += hit->step < leading_filters(at->filters);
        sums.meetings += (float)hit->meetings;
        sums.steps += step;
        sums.last_step = step > sums.last_step ? step : sums.last_step;
        sums.lead += lead;
        sums.most_lead = lead > sums.most_lead ? lead : sums.most_lead;
        sums.fall += hit->step < leading_filters(at->filters) || fall < 0 ? 0 : fall;
        sums.mul += hit->mul;
    }
    return sums;
}

/* Scores are measured down from that of a perfect match. The dot product has none, and takes one from the
   query's best finds. */
static float perfect_score(Metric metric, float best, float kth) {
    return metric == COSINE ? 1 : metric == EUCLIDEAN ? 0 : 1.5f * fabsf(best > kth ? best : kth);
}

void stop_features(const Progress *at, float features[STOP_FEATURES]) {
    enum { LOGARITHMS = 17 };
    const Filters *filters = at->filters;
    bool dot = filters->metric == DOT;
    size_t leading = leading_filters(filters);
    float gain = filters->score_gain, steps = (float)at->steps;
    float best = at->probed[leading].score, fall = within(best - at->next, 1e-37f, 1e37f);
    float halfway = best - at->probed[(leading + at->steps) / 2].score;
    float perfect = perfect_score(filters->metric, best / gain, at->kth);
    float to_hit = within(perfect - at->kth, filters->metric == COSINE ? 1e-7f : 1e-37f, 1e37f);
    HitSums hits = sum_hits(at, best);
    float each = hits.count ? 1 / hits.count : 0, residual = hits.mul * each * sqrtf((float)filters->width);
    /* Filters that are closer to each other than their rounding come in no useful order. */
    float spread = dot ? filters->outlier_radius : at->norm * at->norm, root = sqrtf((float)filters->width);
    size_t last_step = hits.last_step > (float)leading ? (size_t)hits.last_step - 1 : leading;
    float values[STOP_FEATURES] = {
        steps - (float)leading,
        steps / (float)filters->m,
        ((float)at->entries + 1) / (at->items * at->copies),
        hits.count + 0.5f,
        at->copies,
        (float)filters->dim,
        fall / gain / to_hit + 1e-3f,
        (perfect - best / gain) / to_hit,
        (perfect - at->next / gain) / to_hit,
        to_hit / spread,
        (at->probed[last_step].score - at->next) / gain / spread * root + 1e-2f,
        hits.most_lead / to_hit + 1e-3f,
        hits.lead * each / to_hit + 1e-3f,
        (dot ? residual : residual * residual) / to_hit,
        hits.count ? hits.steps * each / steps : 1,
        hits.count ? hits.last_step / steps : 1,
        (hits.met_once + 0.5f) / (hits.count + 1),
        /* The rest are shares already. */
        hits.meetings * each / at->copies,
        hits.met_once * each,
        hits.outliers * each,
        hits.fall * each / fall,
        halfway / fall,
        dot,
        filters->metric == EUCLIDEAN,
        at->at_floor,
        at->eta > 1,
    };
    for (size_t i = 0; i < LOGARITHMS; i++) features[i] = rough_log(within(values[i], 1e-6f, 1e6f));
    for (size_t i = LOGARITHMS; i < STOP_FEATURES; i++) features[i] = within(values[i], 0, 1);
}

/* The last row of the weights is the bias. */
INLINE void rectified_layer(const float *in, size_t inputs, const float *weights, size_t outputs,
                            float *restrict out) {
    for (size_t j = 0; j < outputs; j++) out[j] = weights[inputs * outputs + j];
    for (size_t i = 0; i < inputs; i++)
        for (size_t j = 0; j < outputs; j++) out[j] += in[i] * weights[i * outputs + j];
    for (size_t j = 0; j < outputs; j++) out[j] = out[j] > 0 ? out[j] : 0;
}

float confidence_of(const float features[STOP_FEATURES]) {
    float known[STOP_FEATURES], first[FIRST_UNITS], second[SECOND_UNITS];
    /* Beyond what it was fitted on, a model only guesses. */
    for (size_t i = 0; i < STOP_FEATURES; i++)
        known[i] = within(features[i], least_features[i], most_features[i]);
    rectified_layer(known, STOP_FEATURES, first_layer, FIRST_UNITS, first);
    rectified_layer(first, FIRST_UNITS, second_layer, SECOND_UNITS, second);
    float log_missed = last_layer[SECOND_UNITS];
    for (size_t i = 0; i < SECOND_UNITS; i++) log_missed += second[i] * last_layer[i];
    return -log_missed;
}

float stop_score(const Progress *at, float confidence) {
    /* A usual search's effort grows with the root of the items, and a level should hold as they do. */
    float effort = (float)(STEP_EFFORT * at->steps + at->entries) / (10 * sqrtf(at->items));
    return confidence + EFFORT_WEIGHT * rough_log(effort);
}

/* Moving from an item to a query `radius` away changes the distance to a filter by at most that. So the
   item's own filters are among those that are hardly farther from the query than the best one. */
float range_score(const Filters *filters, float norm, float best, float next, size_t steps, float radius) {
    bool cosine = filters->metric == COSINE;
    float peak = cosine ? 2 : 0, blur = cosine ? 0.01f : 0.01f * norm * norm; /* from rounding */
    float gap = sqrtf(fmaxf(peak - 2 * (next / filters->score_gain), 0) + blur) -
                sqrtf(fmaxf(peak - 2 * (best / filters->score_gain), 0) + blur);
    radius = fmaxf(radius, cosine ? 0.02f : 0.02f * norm);
    return logf(fmaxf(gap, 0) / radius + 0.01f) + 0.5f * logf((float)steps);
}
