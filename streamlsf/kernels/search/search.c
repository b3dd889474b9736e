/* Probing: which buckets, in which order, and when to stop. */
#include "search/search.h"

#include <math.h>
#include <stdlib.h>

enum { PROMPT_STEPS = 2 };
/* The stop score is computed after every step at first, and then whenever the steps have grown by an eighth.
 */
enum { STEPS_PER_UNCHECKED = 8 };

static bool is_done(const Search *search) {
    return (search->request->first && search->matches.size) || has_found_all(search->request->rehearsal);
}

/* <centred, row>: a filter's score less what does not depend on the row's codes. */
static float along_row(const Search *search, Ranked ranked) {
    const Filters *filters = search->filters;
    return ranked.score - filters->bias[ranked.filter] - filters->score_gain * search->query->base;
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
        if (others) prefetch_bucket(search, name); /* a lone filter's was, a step ago */
        status = scan_bucket(search, name);
        /* The first buckets change the hits the most, and with them what the next ones have to beat. */
        if (!status &&
            (search->request->first || search->steps < PROMPT_STEPS + leading_filters(search->filters)))
            status = consider_waiting(search);
        if (!status && search->request->first && search->shortlist.candidates.size) status = rerank(search);
    }
    return status;
}

static Check check_progress(const Search *search, Ranked next) {
    const Rule *rule = &search->request->rule;
    Progress at = {
        .filters = search->filters,
        .probed = search->probed.data,
        .shortlist = &search->shortlist,
        .steps = search->steps,
        .entries = search->entries,
        .eta = search->contents->eta,
        .norm = search->query->norm,
        .next = next.score,
        .kth = search->kth_score,
        .at_floor = !(search->kth_score > search->floor),
        .items = rule->items,
        .copies = rule->copies,
    };
    Check check = {(float)at.steps, (float)at.entries};
    stop_features(&at, check.features);
    check.confidence = confidence_of(check.features);
    check.score = stop_score(&at, check.confidence);
    return check;
}

static size_t check_after(size_t step) { return step + 1 + step / STEPS_PER_UNCHECKED; }

/* A score seldom rises by more than 1 from one check to the next. Passing one over can only add to the
 * recall. */
static void put_off_checks(Search *search, float lack) {
    size_t passed_over = lack > 3.5f ? 3 : lack > 2.5f ? 2 : lack > 1.5f;
    for (size_t i = 0; passed_over && i <= passed_over; i++)
        search->next_check = check_after(search->next_check);
}

static bool reaches_stop_level(Search *search, Ranked next) {
    const Rule *rule = &search->request->rule;
    Rehearsal *rehearsal = search->request->rehearsal;
    if (search->steps != search->next_check) return false;
    Check check = check_progress(search, next);
    /* A trace with a check less would only overstate a level. */
    if (rehearsal && rehearsal->traces)
        buffer_append(&rehearsal->checks, &check, sizeof check);
    else
        put_off_checks(search, rule->level - check.score);
    return check.score >= rule->level && check.confidence >= rule->least_confidence;
}

static bool reaches_range_level(const Search *search, Ranked next) {
    const Rule *rule = &search->request->rule;
    const Ranked *best = search->probed.data;
    return range_score(search->filters, search->query->norm, best->score, next.score, search->steps,
                       rule->radius) >= rule->range_level;
}

/* How many steps it took to make the latest find, or 0. */
static size_t steps_to_last_find(const Search *search) {
    size_t finds = search->finds.size / sizeof(size_t);
    return finds ? ((size_t *)search->finds.data)[finds - 1] : 0;
}

static bool finds_have_stopped(const Search *search) {
    const Request *request = search->request;
    size_t finds = search->finds.size / sizeof(size_t);
    size_t late = (size_t)(request->rule.tolerance * (float)(finds < request->k ? finds : request->k));
    if (late >= finds) return true;
    return (float)search->steps >=
           request->rule.patience * (float)((size_t *)search->finds.data)[finds - 1 - late];
}

/* Many filters have been probed, and the next is still about as near as the hits. That is how a short query
   sees items of one length: its neighbours may be in any bucket. */
static bool order_says_nothing(const Search *search, Ranked next) {
    return search->filters->metric == EUCLIDEAN && 4 * search->steps > search->filters->m &&
           next.score > 1.3f * search->kth_score;
}

/* A cluster that is tighter than the rounding of its filters lies in any of their buckets. */
static bool ties_with_last_find(const Search *search, Ranked next) {
    const Filters *filters = search->filters;
    size_t steps = steps_to_last_find(search);
    if (steps <= leading_filters(filters)) return false;
    float offset = filters->metric == DOT ? filters->outlier_radius : search->query->norm;
    float rounding = 0.11f * offset / sqrtf((float)filters->width);
    /* A looser cluster leaves more of its items unexplained than that. */
    if (!(search->roughest.mul < 2 * FINE_STEP * rounding)) return false;
    float fall = ((Ranked *)search->probed.data)[steps - 1].score - next.score;
    return fall < filters->score_gain * search->query->norm * search->roughest.mul / FINE_STEP;
}

static bool selects_too_many(const Search *search, const Ranking *ranking) {
    const Rule *rule = &search->request->rule;
    size_t eta = search->contents->eta;
    if (rule->kind != BY_THRESHOLD || eta == 1) return false;
    size_t passed =
        ops->count_reaching(ranking->levels[0], ranking->scored, score_of(&search->scoring, rule->level));
    double subsets = 1;
    for (size_t i = 0; i < eta; i++) subsets *= ((double)passed - (double)i) / (double)(i + 1);
    return subsets > (double)rule->max_buckets;
}

static bool should_stop(Search *search, SuccessProbability *success, Ranked next) {
    const Rule *rule = &search->request->rule;
    size_t leading = leading_filters(search->filters);
    if (search->steps < leading) return false;
    if (rule->kind == BY_THRESHOLD) return !(next.score >= score_of(&search->scoring, rule->level));
    if (leading && search->cutoff > 1.1f * search->filters->outlier_radius)
        return true; /* no other item is as long */
    if (isinf(search->kth_score) || search->steps == leading) return false;
    if (rule->radius && reaches_range_level(search, next)) return true;
    if (rule->radius && !(search->kth_score > search->floor)) return false;
    if (!finds_have_stopped(search) || order_says_nothing(search, next)) return false;
    if (rule->kind == BY_STOP_SCORE)
        return !ties_with_last_find(search, next) && reaches_stop_level(search, next);
    /* The k-th estimate may flatter the k-th hit by about its error. */
    float error = fine_error(search, search->roughest.mul);
    return probability_reaches(success, search->probed.data, search->steps, search->kth_score - error,
                               rule->level);
}

/* The filters that come next. Their buckets are on their way from memory, the nearest the furthest along. */
enum { AHEAD = PIPELINE_STAGES + 2 };
typedef struct {
    Ranked filters[AHEAD];
    size_t count;
} Queue;

static void refill(const Search *search, Ranking *ranking, Queue *queue) {
    const Rehearsal *rehearsal = search->request->rehearsal;
    size_t known = queue->count;
    while (queue->count < AHEAD && ranking_next(ranking, queue->filters + queue->count)) {
        uint32_t filter = queue->filters[queue->count].filter;
        queue->count +=
            !rehearsal || filter < leading_filters(search->filters) || !rehearsal->left_out_filters[filter];
    }
    for (size_t stage = 0; stage < PIPELINE_STAGES && search->contents->eta == 1; stage++)
        for (size_t i = known ? AHEAD - 1 - stage : 0; i < AHEAD - stage && i < queue->count; i++)
            approach_bucket(search, queue->filters[i].filter, stage);
}

/* The tables are built while the first bucket is on its way. */
static void begin_probing(Search *search, Ranking *ranking, Queue *queue) {
    Router *router = ranking->router;
    refill(search, ranking, queue);
    if (queue->count && search->contents->eta == 1)
        fetch_first_page(search, find_bucket(search->source->cached, queue->filters[0].filter));
    ops->build_tables(search->query, search->filters->width, router->tables, &search->coarse,
                      router->scratch);
}

static Status probe_until_stopped(Search *search, Ranking *ranking, SuccessProbability *success) {
    const Rule *rule = &search->request->rule;
    bool single = search->contents->eta == 1;
    bool traces = search->request->rehearsal && search->request->rehearsal->traces;
    Queue queue = {.count = 0};
    Status status = OK;
    begin_probing(search, ranking, &queue);
    for (; !status && !is_done(search); search->steps++) {
        if (search->steps) refill(search, ranking, &queue);
        if (search->buckets > rule->max_buckets || search->entries > rule->max_entries ||
            has_too_many_candidates(search))
            break;
        if ((search->exhausted = !queue.count)) break;
        Ranked next = queue.filters[0];
        memmove(queue.filters, queue.filters + 1, --queue.count * sizeof next);
        if (search->steps > search->next_check) search->next_check = check_after(search->next_check);
        if (traces && search->steps == search->next_check && (status = consider_waiting(search))) break;
        bool stops = should_stop(search, success, next);
        if (stops && search->survivors.size) { /* they have not had their say */
            if ((status = consider_waiting(search))) break;
            stops = should_stop(search, success, next);
        }
        if ((search->satisfied = stops)) break;
        bool known = single && queue.count;
        search->upcoming = known ? find_bucket(search->source->cached, queue.filters[0].filter) : NULL;
        status = buffer_append(&search->probed, &next, sizeof next);
        if (!search->steps && single) prefetch_bucket(search, next.filter);
        if (known) prefetch_bucket(search, queue.filters[0].filter);
        if (!status) status = probe_newest(search);
    }
    return status;
}

/* Whether many of the reranked items miss the k-th score by far less than the codes can tell. */
static bool is_crowded(const Search *search, float error) {
    const float *similarities = search->scored.data;
    size_t close = 0;
    for (size_t i = 0; i < search->scored.size / sizeof *similarities; i++) {
        float behind = search->kth_score - score_of(&search->scoring, similarities[i]);
        close += behind > 0 && behind < error / 4;
    }
    return close >= 4 + search->request->k / 4;
}

/* Where many items are closer to each other than the codes can tell, the best estimates are merely the
   luckiest, and have hidden better items. The same buckets are then scanned against the exact k-th score. */
static Status rerank_and_check(Search *search) {
    size_t k = search->request->k, steps = search->steps;
    float estimated = search->kth_score, error = fine_error(search, search->roughest.mul);
    Status status = rerank(search);
    if (status || !error || search->request->rule.kind == BY_THRESHOLD) return status;
    if (!(estimated - search->kth_score > error * (search->reranked / 8 > k + 4 ? 1 : 2.5f))) {
        if (!is_crowded(search, error)) return OK;
        /* The entries of a tight cluster share their errors, so a bucket of them passes or fails as one.
           The cluster's other buckets come at about the same steps. */
        size_t enough = 2 * steps_to_last_find(search) + 8;
        steps = steps < enough ? steps : enough;
    }
    shortlist_free(&search->shortlist);
    search->shortlist = (Shortlist){.best.k = k};
    search->repeats = (Repeats){0};
    size_t buckets = search->buckets;
    search->matches.size = search->buckets = 0;
    search->upcoming = NULL;
    search->rescanning = true;
    set_kth_score(search, search->kth_score);
    for (search->steps = 0; search->steps < steps && !status; search->steps++) status = probe_newest(search);
    if (!status) status = consider_waiting(search);
    search->buckets = buckets;
    if (has_too_many_candidates(search)) search->satisfied = search->exhausted = false;
    return status || has_too_many_candidates(search) ? status : rerank(search);
}

Status search_run(Search *search, Router *router, size_t point) {
    const Request *request = search->request;
    Ranking ranking;
    SuccessProbability success;
    search->query = router->points + point;
    search->shortlist.best.k = request->k;
    search->scoring =
        scoring_of(search->filters->metric, search->vector, search->filters->mean, search->filters->dim);
    search->floor = score_of(&search->scoring, request->floor);
    set_kth_score(search, search->floor);
    ranking_start(&ranking, router, point, request->rule.kind == BY_THRESHOLD);
    if (selects_too_many(search, &ranking)) return OK;
    if (request->rule.kind == BY_PROBABILITY)
        probability_start(&success, search->filters->m, search->contents->eta, request->rule.bounds);

    Status status = probe_until_stopped(search, &ranking, &success);
    if (!status) status = consider_waiting(search);
    if (status || !(search->satisfied || search->exhausted || is_done(search))) return status;
    search->satisfied |= is_done(search);
    return request->first || (request->rehearsal && request->rehearsal->traces) ? OK
                                                                                : rerank_and_check(search);
}

void search_free(Search *search) {
    shortlist_free(&search->shortlist);
    free(search->probed.data);
    free(search->survivors.data);
    free(search->matches.data);
    free(search->scored.data);
    free(search->finds.data);
}
