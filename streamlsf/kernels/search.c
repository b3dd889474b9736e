/* Probing: which buckets, in which order, and when to stop. */
#include "search.h"

#include <math.h>
#include <stdlib.h>

#include "remoteness.h"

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
        uint64_t name = bucket_name(subset, others + 1, search->filters->m);
        if (others) status = announce_bucket(search, name); /* a lone filter's was, a step ago */
        if (!status) status = scan_bucket(search, name);
        if (!status && search->request->first && search->shortlist.candidates.size) status = rerank(search);
    }
    return status;
}

static bool is_remote(const Search *search, Ranked next) {
    const Rule *rule = &search->request->rule;
    const Ranked *best = search->probed.data;
    Progress at = {
        .best = best->score / search->filters->lift,
        .next = next.score / search->filters->lift,
        .kth = search->bar,
        .hits = search->request->k,
        .steps = search->steps,
        .entries = search->contents->eta == 1 ? search->entries : 0,
        .items = rule->items,
    };
    if (remoteness(at) < rule->level) return false; /* even with no loners, so they need no counting */
    shortlist_count(&search->shortlist, search->bar, &at.hits, &at.loners);
    return remoteness(at) >= rule->level;
}

static bool has_run_dry(const Search *search) {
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

static bool should_stop(Search *search, Chance *chance, Ranked next) {
    const Rule *rule = &search->request->rule;
    if (rule->kind == BY_THRESHOLD) return !(next.score >= rule->level);
    if (isinf(search->bar) || !search->steps) return false;
    if (!has_run_dry(search)) return false;
    if (rule->kind == BY_REMOTENESS) return is_remote(search, next);
    /* The k-th estimate may flatter the k-th hit by about its error. */
    const Candidate *some = search->shortlist.candidates.data;
    float error =
        search->bar > search->request->floor ? some->mul * search->fine_doubt / (rule->margin + 1) : 0;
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
    if (selects_too_many(search, ranking.levels[0])) return OK;
    if (request->rule.kind == BY_CHANCE)
        chance_start(&chance, search->filters->m, search->contents->eta, request->rule.bounds);

    Ranked following;
    bool more = ranking_next(&ranking, &following);
    for (; !is_done(search); search->steps++) {
        if (search->buckets > request->rule.max_buckets) return OK;
        if ((search->exhausted = !more)) break;
        Ranked next = following;
        if ((search->satisfied = should_stop(search, &chance, next))) break;
        Ranked *slot = buffer_extend(&search->probed, sizeof *slot);
        if (!slot) return NO_MEMORY;
        *slot = next;
        more = ranking_next(&ranking, &following);
        bool known = more && search->contents->eta == 1;
        search->upcoming = known ? search->source->shelved(search->source->context, following.filter) : NULL;
        Status status = OK;
        if (!search->steps && search->contents->eta == 1) status = announce_bucket(search, next.filter);
        if (!status && known) status = announce_bucket(search, following.filter);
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
