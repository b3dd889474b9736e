#include "calibration/required_levels.h"

#include <math.h>
#include <stdlib.h>

/* The scores of the filters that bring an item up for the first and the second time. */
typedef struct {
    float first, second;
} Meetings;

static Meetings meetings_of(const CalibrationQueries *sample, int64_t row, const float *scores) {
    float best[MAX_ETA + 1];
    for (size_t i = 0; i <= sample->eta; i++) best[i] = -INFINITY;
    for (int64_t at = row ? sample->ends[row - 1] : 0; at < sample->ends[row]; at++) {
        float score = scores[sample->signatures[at]];
        for (size_t i = 0; i <= sample->eta; i++) {
            float lower = score < best[i] ? score : best[i];
            best[i] = score < best[i] ? best[i] : score;
            score = lower;
        }
    }
    return (Meetings){best[sample->eta - 1], best[sample->eta]};
}

/* Until k of the known neighbours are found, the other hits are taken to be as good as they can be, and no
   single-bucket hits. That can only overstate the level. */
static void count_hits(Progress *at, const Meetings *known, const float *similarities, size_t count,
                       float next_score) {
    at->single_bucket_hits = 0;
    for (size_t i = 0, found = 0; i < count && found < at->hits; i++) {
        at->kth = similarities[i];
        found += known[i].first > next_score;
        at->single_bucket_hits += known[i].first > next_score && !(known[i].second > next_score);
    }
}

static float next_meeting(const Meetings *known, size_t count, float below) {
    float next = -INFINITY;
    for (size_t i = 0; i < count; i++) {
        float score = known[i].first < below ? known[i].first : known[i].second;
        next = score < below && score > next ? score : next;
    }
    return next;
}

/* Between two meetings stop score only grows, so it peaks at the step that brings one. */
static void replay(const CalibrationQueries *sample, Ranking *ranking, float score_gain,
                   const Meetings *known, const float *similarities, size_t count, float *levels) {
    Progress at = {.hits = sample->k, .items = sample->items};
    float peak = -INFINITY, due = INFINITY, passed = INFINITY;
    Ranked next;
    for (bool missing = true; missing && ranking_next(ranking, &next); at.steps++) {
        at.next = next.score / score_gain;
        if (!at.steps) at.best = at.next;
        /* After the last filter, a full scan finds what is in no bucket. */
        if (next.score <= due || !ranking->left) {
            count_hits(&at, known, similarities, count, next.score);
            if (at.steps)
                peak = fmaxf(peak, sample->radius ? range_score(at, sample->radius) : stop_score(at));
            missing = false;
            for (size_t i = 0; i < sample->k; i++) {
                if (!(known[i].first >= passed)) levels[i] = peak;
                missing |= known[i].first < next.score;
            }
            due = next_meeting(known, count, passed = next.score);
        }
        at.entries += (size_t)sample->entries[next.filter];
    }
}

Status required_levels(const Filters *filters, const CalibrationQueries *sample, const float *queries,
                       size_t count, float *levels) {
    Router router;
    Meetings *known = malloc(sample->depth * sizeof *known);
    Status status = router_open(&router, filters, VECTOR_BATCH) || !known ? NO_MEMORY : OK;
    for (size_t q = 0; q < count && !status; q++) {
        const float *scores = router_row(&router, queries, q, count);
        const int64_t *rows = sample->rows + q * sample->depth;
        size_t listed = 0;
        for (; listed < sample->depth && rows[listed] >= 0; listed++)
            known[listed] = meetings_of(sample, rows[listed], scores);
        Ranking ranking;
        ranking_start(&ranking, &router, q % VECTOR_BATCH);
        replay(sample, &ranking, filters->score_gain, known, sample->similarities + q * sample->depth, listed,
               levels + q * sample->k);
    }
    router_close(&router);
    free(known);
    return status;
}
