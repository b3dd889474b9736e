/* One query: probe buckets best first, scan their codes at two levels, rerank the few that remain. */
#ifndef STREAMLSF_SEARCH_H
#define STREAMLSF_SEARCH_H

#include "conditions/selection.h"
#include "search/bucket_table.h"
#include "search/matches.h"
#include "storage/blocks.h"
#include "search/success_probability.h"
#include "storage/pages.h"
#include "search/log_index.h"
#include "search/pointer_cache.h"
#include "search/prefetch.h"
#include "search/rehearsal.h"
#include "search/repeats.h"
#include "search/rewrite_cursor.h"

/* What a query reads. The callbacks' results last until the query ends. */
typedef struct {
    size_t eta;
    bool half;
    bool checks_caches; /* compares each cached pointer that it uses with a fresh lookup */
    /* The committed part of the log, and then what a transaction has added. */
    const LogIndex *logs[2];
    size_t log_parts;
    uint64_t log_start, first_log_end, log_end, chunk_rows;
    /* The merge under way has put the log up to this position into the buckets with names below that. */
    uint64_t merged_log_stop, merged_buckets;
    /* Of the last commit. What lies beyond may still move, and so may the block that ends with that row. */
    uint64_t stable_log_end, last_row_id;
    RewriteCursor rewritten_buckets, rewritten_records;
    PointerCache chunks, blocks;
    LastValues *last;
    unsigned block_shift; /* row ids that differ only below this bit share a slot */
    SortedRuns deleted;
    const Filters *code_rotation; /* of the segments' sign codes */
} Contents;

typedef struct {
    void *context;
    const BucketTable *cached; /* the buckets that need no fetching */
    Status (*bucket)(void *, uint64_t name, const Spans **);
    Status (*check_bucket)(void *, uint64_t name, const Spans *);
    Status (*chunk)(void *, uint64_t number, Span *);
    Status (*block)(void *, uint64_t row_id, Span *);
    Prefetch *prefetch;
} Source;

typedef enum { BY_THRESHOLD, BY_PROBABILITY, BY_STOP_SCORE, BY_LISTING, RULE_KINDS } RuleKind;

/* When to stop probing. BY_LISTING probes nothing, and goes through a condition's listed matches. */
typedef struct {
    int kind;
    float level;  /* the threshold, the probability to reach, or the stop score to pass */
    float margin; /* the error bound of an estimate, in standard errors */
    /* Also go on until all finds, but for this share of the hits, came in the first 1/patience of the steps.
     */
    float patience, tolerance;
    size_t max_buckets, max_entries, max_candidates; /* beyond these, the search gives up */
    Bounds bounds;
    float radius, range_level; /* of a range search, which also stops at that range score */
    float items, copies;       /* in the buckets, deleted or not, and the entries of each */
    float least_confidence;    /* that a query needs besides its stop score */
} Rule;

typedef struct {
    size_t k;
    float floor; /* the least similarity wanted */
    bool first;  /* stop at the first hit */
    const Selection *selection;
    Rule rule;
    Rehearsal *rehearsal;
} Request;

typedef struct {
    const uint8_t *alpha, *fine;
    float anchor;  /* of its bucket */
    uint32_t step; /* that met it */
} Survivor;

typedef struct {
    const Contents *contents;
    const Source *source;
    const Request *request;
    const Filters *filters;
    const PreparedVector *query;
    const float *vector; /* the query as it came */
    SegmentReader segments;
    CoarseScan coarse;
    const Spans *upcoming;  /* the bucket that may be probed next */
    const uint8_t *fetched; /* the page that is on its way from memory */
    float anchor;           /* <centred, anchor> of the bucket being scanned */
    Scoring scoring;
    float floor;             /* the least score wanted */
    float kth_score, cutoff; /* the score to beat, and that less the query's own error */
    float fine_error, coarse_error_bound, fine_error_bound; /* for each unit of an entry's mul */
    /* The hit whose estimate may err the most, and how far it may have raised the k-th score. */
    Candidate roughest;
    float doubt;
    Shortlist shortlist;
    Repeats repeats;
    Buffer probed, survivors, matches;
    Buffer scored;   /* the similarity of each item that was reranked */
    Buffer finds;    /* the step, from 1, of each entry that beat the k-th score */
    bool rescanning; /* with a k-th score that is exact, and that no estimate may raise */
    size_t steps, next_check, buckets, entries, reranked;
    bool satisfied; /* the rule ended the search, and not a lack of filters or of budget */
    bool exhausted; /* every filter was probed */
} Search;

/* The paper's Spherical-LSF-Query, with a stopping rule in place of its fixed threshold.
   `search` comes zeroed but for its first four fields, `vector` and `segments`. */
Status search_run(Search *, Router *, size_t point);
Status scan_listed(Search *);
void search_free(Search *);

void set_kth_score(Search *, float kth_score);
INLINE bool may_matter(const Search *search, float estimate, float mul) {
    float bound = mul * search->fine_error_bound;
    return estimate + (bound > search->doubt ? bound : search->doubt) >= search->cutoff;
}
/* Where the codes cannot tell so many items apart, a scan of the vectors is faster. */
INLINE bool has_too_many_candidates(const Search *search) {
    /* A search for the first hit empties its list after each bucket, and would forget a part left out. */
    return !search->request->first &&
           candidate_count(&search->shortlist) > search->request->rule.max_candidates;
}
/* The standard error of a fine estimate. */
INLINE float fine_error(const Search *search, float mul) { return mul * search->fine_error; }
/* Leaves its last survivors waiting for their fine parts, until the next bucket or `consider_waiting`. */
Status scan_bucket(Search *, uint64_t name);
Status consider_waiting(Search *);
/* Starts to load the signs of a bucket's first page, unless they are on their way. */
Page fetch_first_page(Search *, const Spans *);
Status rerank(Search *);
/* Finds a row's stored vector, and checks it. */
Status fetch_row(Search *, uint64_t row_id, Row *);
float similarity_to(const Search *, const Row *);
/* Whether the rehearsal sees this item, which the step has met. If so, it is noted. */
Status rehearse_meeting(Search *, uint64_t row_id, size_t step, bool *sees);
/* Adds those of up to RERANK_BATCH rows that reach the floor to the matches, and to `best`. */
enum { RERANK_BATCH = 32 };
Status score_rows(Search *, const uint64_t *row_ids, size_t count, Best *best);

/* locating.c */
INLINE size_t vector_bytes(const Search *search) {
    return search->filters->dim * (search->contents->half ? 2 : 4);
}
Status locate_bucket(Search *, uint64_t name, const Spans **);
/* The bucket's entries in one part of the log, but for those that its pages have already. */
LogWalk walk_log(const Contents *, size_t part, uint64_t name);
Status locate_logged(Search *, const uint64_t *positions, size_t count, const uint8_t **rows);
/* The row's checksum is not checked. */
Status locate_record(Search *, uint64_t row_id, Row *);
/* Announces a bucket's pages and logged entries to the disk, if they are likely to come from there. */
void prefetch_bucket(Search *, uint64_t name);
/* Starts to load what a bucket needs, in `stage` from 0 to PIPELINE_STAGES − 1. Each uses the last one's
 * loads. */
enum { PIPELINE_STAGES = 3 };
void approach_bucket(const Search *, uint64_t name, size_t stage);
void approach_record(const Search *, uint64_t row_id);

#endif
