#include "remoteness.h"

#include <math.h>
#include <stdlib.h>

enum { STEP_EFFORT = 100 }; /* what coming to one more filter costs, in entries */

/* It grows with the filter's distance, against those of the best filter and of the worst hit, and with the
   effort so far. Two things lower it. Filters say little about dissimilar neighbours, so a poor hit does.
   And an item lies in several buckets: while many hits were met only once, others were not met at all.
   Both give queries that are unlike the stored items the extra probes that they need.
   Stored calibrations are values of this formula: to change it is to change the format. */
float remoteness(Progress at) {
    float to_filter = fmaxf(1 - at.next, 1e-7f), to_hit = fmaxf(1 - at.kth, 1e-7f);
    float fall = fmaxf(logf(to_filter / fmaxf(1 - at.best, to_hit / 2)), 0) + 0.1f;
    float effort = (float)(STEP_EFFORT * at.steps + at.entries) / at.items;
    float loneliness = ((float)at.loners + 0.5f) / (float)(at.hits ? at.hits : 1);
    return 0.75f * logf(fall) + 0.5f * logf(to_filter / to_hit) + 1.5f * logf(fmaxf(at.kth, 0.05f)) +
           0.25f * logf(effort / loneliness);
}

/* The scores of the filters that bring an item up for the first and the second time. */
typedef struct {
    float first, second;
} Meetings;

static Meetings meetings_of(const Trials *trials, int64_t row, const float *scores) {
    float best[MAX_ETA + 1];
    for (size_t i = 0; i <= trials->eta; i++) best[i] = -INFINITY;
    for (int64_t at = row ? trials->ends[row - 1] : 0; at < trials->ends[row]; at++) {
        float score = scores[trials->signatures[at]];
        for (size_t i = 0; i <= trials->eta; i++) {
            float lower = score < best[i] ? score : best[i];
            best[i] = score < best[i] ? best[i] : score;
            score = lower;
        }
    }
    return (Meetings){best[trials->eta - 1], best[trials->eta]};
}

/* Until k of the known neighbours are found, the other hits are taken to be as good as they can be, and no
   loners. That can only overstate the level. */
static void count_hits(Progress *at, const Meetings *known, const float *similarities, size_t count,
                       float next_score) {
    at->loners = 0;
    for (size_t i = 0, found = 0; i < count && found < at->hits; i++) {
        at->kth = similarities[i];
        found += known[i].first > next_score;
        at->loners += known[i].first > next_score && !(known[i].second > next_score);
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

/* Between two meetings remoteness only grows, so it peaks at the step that brings one. */
static void replay(const Trials *trials, Ranking *ranking, float lift, const Meetings *known,
                   const float *similarities, size_t count, float *levels) {
    Progress at = {.hits = trials->k, .items = trials->items};
    float peak = -INFINITY, due = INFINITY, passed = INFINITY;
    Ranked next;
    for (bool missing = true; missing && ranking_next(ranking, &next); at.steps++) {
        at.next = next.score / lift;
        if (!at.steps) at.best = at.next;
        /* After the last filter, a full scan finds what is in no bucket. */
        if (next.score <= due || !ranking->left) {
            count_hits(&at, known, similarities, count, next.score);
            if (at.steps) peak = fmaxf(peak, remoteness(at));
            missing = false;
            for (size_t i = 0; i < trials->k; i++) {
                if (!(known[i].first >= passed)) levels[i] = peak;
                missing |= known[i].first < next.score;
            }
            due = next_meeting(known, count, passed = next.score);
        }
        at.entries += (size_t)trials->entries[next.filter];
    }
}

Status needed_levels(const Filters *filters, const Trials *trials, const float *queries, size_t count,
                     float *levels) {
    Router router;
    Meetings *known = malloc(trials->depth * sizeof *known);
    Status status = router_open(&router, filters, POINT_BATCH) || !known ? NO_MEMORY : OK;
    for (size_t q = 0; q < count && !status; q++) {
        const float *scores = router_row(&router, queries, q, count);
        const int64_t *rows = trials->rows + q * trials->depth;
        size_t listed = 0;
        for (; listed < trials->depth && rows[listed] >= 0; listed++)
            known[listed] = meetings_of(trials, rows[listed], scores);
        Ranking ranking;
        ranking_start(&ranking, &router, q % POINT_BATCH);
        replay(trials, &ranking, filters->lift, known, trials->similarities + q * trials->depth, listed,
               levels + q * trials->k);
    }
    router_close(&router);
    free(known);
    return status;
}
