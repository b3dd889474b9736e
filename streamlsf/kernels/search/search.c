/* Probing: which buckets, in which order, and when to stop. */
#include "search/search.h"

#include <math.h>
#include <stdlib.h>

#include "search/stop_score.h"

static bool is_done(const Search *search) { return search->request->first && search->matches.size; }

/* <q − mean, row>: a filter's score less what does not depend on the row's codes. */
static float along_row(const Search *search, Ranked ranked) {
    const Filters *filters = search->filters;
    return ranked.score - filters->bias[ranked.filter] - filters->score_gain * search->query->along_mean;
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
        uint64_t name = bucket_name(subset, others + 1, search->filters->m);
        if (others) status = prefetch_bucket(search, name); /* a lone filter's was, a step ago */
        if (!status) status = scan_bucket(search, name);
        if (!status && search->request->first && search->shortlist.candidates.size) status = rerank(search);
    }
    return status;
}

static Progress progress_of(const Search *search, Ranked next) {
    const Ranked *best = search->probed.data;
    return (Progress){
        .best = best->score / search->filters->score_gain,
        .next = next.score / search->filters->score_gain,
        .kth = search->kth_score,
        .hits = search->request->k,
        .steps = search->steps,
        .entries = search->contents->eta == 1 ? search->entries : 0,
        .items = search->request->rule.items,
    };
}

static bool reaches_stop_level(const Search *search, Ranked next) {
    const Rule *rule = &search->request->rule;
    Progress at = progress_of(search, next);
    if (stop_score(at) < rule->level)
        return false; /* even with no single-bucket hits, so they need no counting */
    shortlist_count(&search->shortlist, search->kth_score, &at.hits, &at.single_bucket_hits);
    return stop_score(at) >= rule->level;
}

static bool finds_have_stopped(const Search *search) {
    const Request *request = search->request;
    size_t finds = search->finds.size / sizeof(size_t);
    size_t late = (size_t)(request->rule.tolerance * (float)(finds < request->k ? finds : request->k));
    if (late >= finds) return true;
    return (float)search->steps >=
           request->rule.patience * (float)((size_t *)search->finds.data)[finds - 1 - late];
}

static bool selects_too_many(const Search *search, const float *scores) {
    const Rule *rule = &search->request->rule;
    size_t eta = search->contents->eta, passed = 0;
    if (rule->kind != BY_THRESHOLD || eta == 1) return false;
    for (size_t i = 0; i < search->filters->m; i++) passed += scores[i] >= rule->level;
    double subsets = 1;
    for (size_t i = 0; i < eta; i++) subsets *= ((double)passed - (double)i) / (double)(i + 1);
    return subsets > (double)rule->max_buckets;
}

static bool should_stop(Search *search, SuccessProbability *success, Ranked next) {
    const Rule *rule = &search->request->rule;
    if (rule->kind == BY_THRESHOLD) return !(next.score >= rule->level);
    if (isinf(search->kth_score) || !search->steps) return false;
    if (rule->radius && range_score(progress_of(search, next), rule->radius) >= rule->range_level)
        return true;
    if (rule->radius && !(search->kth_score > search->request->floor)) return false;
    if (!finds_have_stopped(search)) return false;
    if (rule->kind == BY_STOP_SCORE) return reaches_stop_level(search, next);
    /* The k-th estimate may flatter the k-th hit by about its error. */
    const Candidate *some = search->shortlist.candidates.data;
    float error = search->kth_score > search->request->floor
                      ? some->mul * search->fine_error_bound / (rule->margin + 1)
                      : 0;
    return probability_reaches(success, search->probed.data, search->steps, search->kth_score - error,
                               rule->level);
}

Status search_run(Search *search, Router *router, size_t point) {
    const Request *request = search->request;
    Ranking ranking;
    SuccessProbability success;
    search->query = router->points + point;
    search->shortlist.best.k = request->k;
    ops->build_tables(search->query, search->filters->width, router->tables, &search->coarse,
                      router->scratch);
    set_kth_score(search, request->floor);
    ranking_start(&ranking, router, point);
    if (selects_too_many(search, ranking.levels[0])) return OK;
    if (request->rule.kind == BY_PROBABILITY)
        probability_start(&success, search->filters->m, search->contents->eta, request->rule.bounds);

    Ranked following;
    bool more = ranking_next(&ranking, &following);
    for (; !is_done(search); search->steps++) {
        if (search->buckets > request->rule.max_buckets || search->entries > request->rule.max_entries)
            return OK;
        if ((search->exhausted = !more)) break;
        Ranked next = following;
        if ((search->satisfied = should_stop(search, &success, next))) break;
        Ranked *slot = buffer_extend(&search->probed, sizeof *slot);
        if (!slot) return NO_MEMORY;
        *slot = next;
        more = ranking_next(&ranking, &following);
        bool known = more && search->contents->eta == 1;
        search->upcoming =
            known ? search->source->cached_bucket(search->source->context, following.filter) : NULL;
        Status status = OK;
        if (!search->steps && search->contents->eta == 1) status = prefetch_bucket(search, next.filter);
        if (!status && known) status = prefetch_bucket(search, following.filter);
        if (!status) status = probe_newest(search);
        if (status) return status;
    }
    search->satisfied |= is_done(search);
    return request->first ? OK : rerank(search);
}

void search_free(Search *search) {
    shortlist_free(&search->shortlist);
    free(search->probed.data);
    free(search->survivors.data);
    free(search->matches.data);
    free(search->finds.data);
}
