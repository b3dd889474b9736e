/* Probing: which buckets, in which order, and when to stop. */
#include "search.h"

#include <math.h>
#include <stdlib.h>

static bool is_done(const Search *search) { return search->request->first && search->matches.size; }

/* <q − mean, row>: a filter's score less what does not depend on the row's codes. */
static float along_row(const Search *search, Ranked ranked) {
    const Filters *filters = search->filters;
    return ranked.score - filters->bias[ranked.filter] - filters->lift * search->query->along_mean;
}

/* Probes the subsets that the newest filter completes: itself and any η − 1 before it. */
static Status probe_newest(Search *search) {
    const Ranked *probed = search->probed.data, newest = probed[search->steps];
    size_t others = search->contents->eta - 1, chosen[MAX_ETA];
    Status status = OK;
    for (bool more = subset_first(chosen, others, search->steps); more && !status && !is_done(search);
         more = subset_next(chosen, others, search->steps)) {
        if (search->buckets > search->request->rule.max_buckets) break;
        uint32_t subset[MAX_ETA] = {newest.filter};
        search->anchor = along_row(search, newest);
        for (size_t i = 0; i < others; i++) {
            subset[i + 1] = probed[chosen[i]].filter;
            search->anchor += along_row(search, probed[chosen[i]]);
        }
        status = scan_bucket(search, bucket_name(subset, others + 1, search->filters->m));
        if (!status && search->request->first && search->shortlist.candidates.size) status = rerank(search);
    }
    return status;
}

/* How far the next fitted filter lies, against the k-th hit. calibration.py computes the same. */
static float distance(const Search *search, Ranked next) {
    float to_filter = fmaxf(1 - next.score / search->filters->lift, 1e-7f), to_hit = fmaxf(1 - search->bar, 1e-7f);
    return logf(to_filter / to_hit);
}

static bool should_stop(Search *search, Chance *chance, Ranked next) {
    const Rule *rule = &search->request->rule;
    if (rule->kind == BY_THRESHOLD) return !(next.score >= rule->level);
    if (isinf(search->bar) || search->steps < rule->min_steps) return false;
    if ((float)search->steps < rule->patience * (float)search->last_find) return false;
    if (rule->kind == BY_DISTANCE) return distance(search, next) >= rule->level;
    /* The k-th estimate may flatter the k-th hit by about its error. */
    const Candidate *some = search->shortlist.candidates.data;
    float error = search->bar > search->request->floor ? some->mul * search->fine_doubt / (rule->margin + 1) : 0;
    return chance_reaches(chance, search->probed.data, search->steps, search->bar - error, rule->level);
}

Status search_run(Search *search, Router *router, size_t point) {
    const Request *request = search->request;
    Ranking ranking;
    Chance chance;
    search->query = router->points + point;
    search->shortlist.best.k = request->k;
    ops->tabulate(search->query, search->filters->width, router->tables, &search->sieve, router->scratch);
    set_bar(search, request->floor);
    ranking_start(&ranking, router, point);
    if (request->rule.kind == BY_CHANCE)
        chance_start(&chance, search->filters->m, search->contents->eta, request->rule.bounds);

    for (Ranked next; !is_done(search); search->steps++) {
        if (search->buckets > request->rule.max_buckets) return OK;
        if ((search->exhausted = !ranking_next(&ranking, &next))) break;
        if ((search->satisfied = should_stop(search, &chance, next))) break;
        Ranked *slot = buffer_extend(&search->probed, sizeof *slot);
        if (!slot) return NO_MEMORY;
        *slot = next;
        Status status = probe_newest(search);
        if (status) return status;
    }
    search->satisfied |= is_done(search);
    return request->first || request->traced ? OK : rerank(search);
}

void search_free(Search *search) {
    shortlist_free(&search->shortlist);
    free(search->probed.data);
    free(search->survivors.data);
    free(search->matches.data);
}
