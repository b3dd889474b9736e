#include "calibration/required_levels.h"

#include <math.h>
#include <stdlib.h>

/* One query's neighbours, found by the filters of their signatures. */
typedef struct {
    uint32_t filter, neighbour, next; /* `next` is the filter's following link + 1 */
} Link;

typedef struct {
    uint32_t *first_links; /* for each filter, + 1 */
    Buffer links;
    uint32_t *meetings; /* for each neighbour, how many of its filters have been probed */
    const float *similarities;
    Scoring scoring;
    size_t count;
} Neighbours;

static Status link_neighbours(const CalibrationQueries *sample, const int64_t *rows, Neighbours *known) {
    const Link *old = known->links.data;
    for (size_t i = 0; i < known->links.size / sizeof *old; i++) known->first_links[old[i].filter] = 0;
    known->links.size = 0;
    for (known->count = 0; known->count < sample->depth && rows[known->count] >= 0; known->count++) {
        int64_t row = rows[known->count];
        known->meetings[known->count] = 0;
        for (int64_t at = row ? sample->ends[row - 1] : 0; at < sample->ends[row]; at++) {
            Link link = {sample->signatures[at], (uint32_t)known->count,
                         known->first_links[sample->signatures[at]]};
            if (buffer_append(&known->links, &link, sizeof link)) return NO_MEMORY;
            known->first_links[link.filter] = (uint32_t)(known->links.size / sizeof link);
        }
    }
    return OK;
}

/* Until k of the known neighbours are found, the other hits are taken to be as good as they can be, and no
   single-bucket hits. That can only overstate the level. */
static void count_hits(Progress *at, const Neighbours *known, size_t eta) {
    at->single_bucket_hits = 0;
    for (size_t i = 0, found = 0; i < known->count && found < at->hits; i++) {
        at->kth = score_of(&known->scoring, known->similarities[i]);
        found += known->meetings[i] >= eta;
        at->single_bucket_hits += known->meetings[i] == eta;
    }
}

static void replay(const CalibrationQueries *sample, Ranking *ranking, const Neighbours *known,
                   float *levels) {
    const Filters *filters = ranking->router->filters;
    const Link *links = known->links.data;
    size_t leading = leading_filters(filters);
    Progress at = {filters->metric, filters->width, ranking->router->points[ranking->point].norm,
                   .hits = sample->k, .items = sample->items};
    float peak = -INFINITY;
    Ranked next;
    count_hits(&at, known, sample->eta);
    for (size_t missing = sample->k; missing && ranking_next(ranking, &next); at.steps++) {
        at.next = next.score / filters->score_gain;
        if (at.steps == leading) at.best = at.next;
        if (at.steps > leading)
            peak = fmaxf(peak, sample->radius ? range_score(at, sample->radius) : stop_score(at));
        for (uint32_t link = known->first_links[next.filter]; link; link = links[link - 1].next) {
            size_t i = links[link - 1].neighbour;
            if (++known->meetings[i] != sample->eta || i >= sample->k) continue;
            levels[i] = peak;
            missing--;
        }
        if (known->first_links[next.filter]) count_hits(&at, known, sample->eta);
        at.entries += (size_t)sample->entries[next.filter];
    }
    /* After the last filter, a full scan finds what is in no bucket. */
    for (size_t i = 0; i < sample->k; i++) levels[i] = known->meetings[i] < sample->eta ? peak : levels[i];
}

Status required_levels(const Filters *filters, const CalibrationQueries *sample, const float *queries,
                       size_t count, float *levels) {
    Router router;
    Neighbours known = {calloc(filters->padded_m + sample->depth, sizeof(uint32_t))};
    Status status = router_open(&router, filters, VECTOR_BATCH) || !known.first_links ? NO_MEMORY : OK;
    for (size_t q = 0; q < count && !status; q++) {
        Ranking ranking;
        known.meetings = known.first_links + filters->padded_m;
        known.similarities = sample->similarities + q * sample->depth;
        known.scoring = scoring_of(filters->metric, queries + q * filters->dim, filters->mean, filters->dim);
        router_row(&router, queries, q, count);
        ranking_start(&ranking, &router, q % VECTOR_BATCH, false);
        status = link_neighbours(sample, sample->rows + q * sample->depth, &known);
        if (!status) replay(sample, &ranking, &known, levels + q * sample->k);
    }
    router_close(&router);
    free(known.first_links);
    free(known.links.data);
    return status;
}
