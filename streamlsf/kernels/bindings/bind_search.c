/* The Searcher type. Queries run without the GIL, and take it only to fetch what is not cached. */
#include "bindings/bind_metric.h"

#include <math.h>

typedef struct {
    PyObject_HEAD PyObject *arguments, *state; /* keep what the other fields point to alive */
    PyObject *make_fetcher;
    Prefetcher *prefetcher;
    const Filters *filters;
    BucketCacheObject *buckets;
    Contents contents;
    LastValues last;
    Borrowed borrowed;
} SearcherObject;

/* The state of one call. `fetcher` has the methods bucket, chunk, block and page. */
typedef struct {
    SearcherObject *searcher;
    PyObject *fetcher, *bucket_method, *chunk_method, *block_method;
    PyObject *txn; /* if given, the fetcher is made from it when it is first needed */
    PyObject *(*describe)(const Search *);
    PyThreadState *released;
    bool scans_on; /* after it has fetched a block */
    Borrowed borrowed;
    Buffer loose;
    unsigned ticket; /* of the bucket cache */
    Prefetch prefetch;
} Call;

static void take_gil(Call *call) {
    if (call->released) PyEval_RestoreThread(call->released);
    call->released = NULL;
}

static void release_gil(Call *call) {
    if (!call->released) call->released = PyEval_SaveThread();
}

static PyObject *fetch(Call *call, PyObject **method, const char *method_name, uint64_t name) {
    take_gil(call);
    if (!call->fetcher &&
        !(call->fetcher = PyObject_CallFunctionObjArgs(call->searcher->make_fetcher, call->txn, NULL)))
        return NULL;
    if (!*method && !(*method = PyObject_GetAttrString(call->fetcher, method_name))) return NULL;
    PyObject *argument = PyLong_FromUnsignedLongLong(name);
    PyObject *result = argument ? PyObject_CallFunctionObjArgs(*method, argument, NULL) : NULL;
    Py_XDECREF(argument);
    return result;
}

static Status source_bucket(void *context, uint64_t name, const Spans **spans) {
    Call *call = context;
    BucketCacheObject *bucket_cache = call->searcher->buckets;
    PyObject *pages = fetch(call, &call->bucket_method, "bucket", name);
    uint64_t version = version_of(call->searcher->contents.rewritten_buckets, name);
    Status status =
        pages ? bucket_cache_fill(bucket_cache, name, version, pages, &call->loose, spans) : CALLBACK_FAILED;
    Py_XDECREF(pages);
    release_gil(call);
    return status;
}

static Status source_check_bucket(void *context, uint64_t name, const Spans *cached) {
    Call *call = context;
    PyObject *pages = fetch(call, &call->bucket_method, "bucket", name);
    Status status = pages ? bucket_cache_compare(call->searcher->buckets, cached, pages) : CALLBACK_FAILED;
    Py_XDECREF(pages);
    release_gil(call);
    return status;
}

static Status hold(Call *call, PyObject *value, Span *bytes) {
    bool borrowed = value && borrow_span(&call->borrowed, value, bytes);
    Py_XDECREF(value);
    return borrowed ? OK : CALLBACK_FAILED;
}

static Status source_chunk(void *context, uint64_t number, Span *bytes) {
    Call *call = context;
    Status status = hold(call, fetch(call, &call->chunk_method, "chunk", number), bytes);
    release_gil(call);
    return status;
}

/* Blocks mostly come last, so the GIL is kept from the first on. */
static Status source_block(void *context, uint64_t row_id, Span *bytes) {
    Call *call = context;
    Status status = hold(call, fetch(call, &call->block_method, "block", row_id), bytes);
    if (call->scans_on) release_gil(call);
    return status;
}

static Status source_page(void *context, uint64_t segment, uint64_t page, Span *bytes) {
    Call *call = context;
    if (prefetch_is_on(&call->prefetch)) prefetch_segment_page(&call->prefetch, segment, page);
    take_gil(call);
    Status status = fetch_segment_page(call->fetcher, &call->borrowed, segment, page, bytes);
    release_gil(call);
    return status;
}

static void begin_query(Call *call) {
    call->ticket = bucket_cache_enter(call->searcher->buckets);
    release_gil(call);
}

static void end_query(Call *call) {
    bucket_cache_leave(call->searcher->buckets, call->ticket);
    for (size_t i = 0; i < call->loose.size / sizeof(void *); i++) free(((void **)call->loose.data)[i]);
    free(call->loose.data);
    release_borrowed(&call->borrowed);
    call->loose = (Buffer){0};
    call->borrowed = (Borrowed){0};
}

static PyObject *answer(Call *call, const Request *request, Router *router, size_t point,
                        const float *vector) {
    Source source = {call,           bucket_cache_table(call->searcher->buckets),
                     source_bucket,  source_check_bucket,
                     source_chunk,   source_block,
                     &call->prefetch};
    call->prefetch = prefetch_begin(call->searcher->prefetcher);
    Search search = {&call->searcher->contents, &source,          request,
                     call->searcher->filters,   .vector = vector, .segments = {call, source_page}};
    Status status =
        request->rule.kind == BY_LISTING ? scan_listed(&search) : search_run(&search, router, point);
    prefetch_end(&call->prefetch);
    take_gil(call);
    PyObject *result = succeeded(status) ? call->describe(&search) : NULL;
    search_free(&search);
    end_query(call);
    return result;
}

static PyObject *answer_all(Call *call, const Request *request, const float *vectors, size_t count) {
    const Filters *filters = call->searcher->filters;
    Router router;
    if (!succeeded(router_open(&router, filters, count < VECTOR_BATCH ? count : VECTOR_BATCH))) return NULL;
    PyObject *answers = PyList_New(0);
    for (size_t row = 0; answers && row < count; row++) {
        const float *vector = vectors + row * filters->dim;
        begin_query(call);
        if (request->rule.kind != BY_LISTING) router_row(&router, vectors, row, count);
        PyObject *found = answer(call, request, &router, row % VECTOR_BATCH, vector);
        if (!append_new(answers, found) || (row + 1 < count && PyErr_CheckSignals())) Py_CLEAR(answers);
    }
    router_close(&router);
    return answers;
}

static void end_call(Call *call) {
    Py_XDECREF(call->bucket_method);
    Py_XDECREF(call->chunk_method);
    Py_XDECREF(call->block_method);
}

static PyObject *searcher_search(PyObject *self, PyObject *args) {
    Call call = {(SearcherObject *)self, .describe = answer_of};
    Request request = {0};
    PyObject *queries, *rule, *selection, *answers = NULL;
    Py_ssize_t k;
    int first = 0;
    if (!PyArg_ParseTuple(args, "OOnfO!O|p", &call.fetcher, &queries, &k, &request.floor, rule_type, &rule,
                          &selection, &first) ||
        !require(k > 0, "k must be positive"))
        return NULL;
    Borrowed borrowed = {0};
    const float *vectors;
    size_t count;
    request.k = (size_t)k;
    request.first = first;
    request.rule = ((RuleObject *)rule)->rule;
    if (Py_TYPE(selection) == (PyTypeObject *)selection_type)
        request.selection = &((SelectionObject *)selection)->selection;
    if (require(request.selection || selection == Py_None, "expected a selection") &&
        require(request.rule.kind != BY_LISTING || (request.selection && request.selection->listed),
                "the matches have not been listed") &&
        borrow_vectors(&borrowed, queries, call.searcher->filters->dim, &vectors, &count))
        answers = answer_all(&call, &request, vectors, count);
    end_call(&call);
    release_borrowed(&borrowed);
    return answers;
}

static PyObject *trace_of(const Search *search) {
    Rehearsal *rehearsal = search->request->rehearsal;
    PyObject *checks = bytes_from(&rehearsal->checks), *found = bytes_from(&rehearsal->found);
    rehearsal->checks = rehearsal->found = (Buffer){0};
    return new_record(TRACE, "NN", checks, found);
}

static PyObject *searcher_rehearse(PyObject *self, PyObject *args) {
    Call call = {(SearcherObject *)self, .scans_on = true};
    const Filters *filters = call.searcher->filters;
    Rehearsal rehearsal = {0};
    Request request = {.rehearsal = &rehearsal};
    PyObject *query, *rule, *centre, *left_out, *answers = NULL;
    unsigned long long own, row_stop;
    Py_ssize_t k, wanted = 0;
    if (!PyArg_ParseTuple(args, "OOnfO!KKOfO|nf", &call.fetcher, &query, &k, &request.floor, rule_type, &rule,
                          &own, &row_stop, &centre, &rehearsal.radius, &left_out, &wanted,
                          &rehearsal.least_similarity))
        return NULL;
    request.k = (size_t)k;
    request.rule = ((RuleObject *)rule)->rule;
    rehearsal.own = own;
    rehearsal.row_stop = row_stop;
    rehearsal.wanted = (size_t)wanted;
    rehearsal.traces = wanted > 0;
    call.describe = rehearsal.traces ? trace_of : answer_of;
    Borrowed borrowed = {0};
    const float *vector;
    size_t flags;
    if (require(k > 0 && request.rule.kind != BY_LISTING, "k or the rule is out of range") &&
        borrow_floats(&borrowed, query, filters->dim, &vector) &&
        borrow_floats(&borrowed, centre, filters->dim, &rehearsal.centre) &&
        borrow(&borrowed, left_out, 1, (const void **)&rehearsal.left_out_filters, &flags) &&
        require(flags == filters->m, "each filter needs one flag"))
        answers = answer_all(&call, &request, vector, 1);
    PyObject *result = answers ? Py_XNewRef(PyList_GetItem(answers, 0)) : NULL;
    Py_XDECREF(answers);
    free(rehearsal.checks.data);
    free(rehearsal.found.data);
    end_call(&call);
    release_borrowed(&borrowed);
    return result;
}

/* Only a plain float32 array of one dimension will do. */
static bool read_query(PyObject *query, size_t dim, Metric metric, float *vector) {
    Py_buffer view;
    if ((PyObject *)Py_TYPE(query) != array_type) return false;
    if (PyObject_GetBuffer(query, &view, PyBUF_ND | PyBUF_FORMAT)) return PyErr_Clear(), false;
    bool plain = view.ndim == 1 && !strcmp(view.format, "f") && (size_t)view.len == dim * sizeof(float) &&
                 (uintptr_t)view.buf % sizeof(float) == 0;
    if (plain && metric == COSINE)
        plain = normalize_row(view.buf, dim, vector);
    else if (plain)
        plain = is_short_enough(memcpy(vector, view.buf, (size_t)view.len), dim);
    PyBuffer_Release(&view);
    return plain;
}

PyObject *plain_query(PyObject *module, PyObject *args) {
    PyObject *query, *result;
    Py_ssize_t dim;
    Metric metric;
    float *vector;
    if (!PyArg_ParseTuple(args, "OnO&", &query, &dim, read_metric, &metric) ||
        !require(dim > 0 && dim <= MAX_WIDTH, "dim is out of range") ||
        !(result = new_bytes((size_t)dim * sizeof(float), &vector)))
        return NULL;
    if (read_query(query, (size_t)dim, metric, vector)) return result;
    Py_DECREF(result);
    return Py_NewRef(Py_None);
}

static PyObject *hits_if_complete(const Search *search) {
    return search->satisfied || search->exhausted ? hits_of(search) : Py_NewRef(Py_False);
}

static PyObject *searcher_search_one(PyObject *self, PyObject *const *args, Py_ssize_t count) {
    if (!require(count == 4 && Py_TYPE(args[1]) == (PyTypeObject *)rule_type,
                 "expected k, a rule, a transaction and a query"))
        return NULL;
    Call call = {(SearcherObject *)self, .txn = args[2], .describe = hits_if_complete};
    Request request = {PyLong_AsSize_t(args[0]), -INFINITY, .rule = ((RuleObject *)args[1])->rule};
    Router router;
    if (PyErr_Occurred() ||
        !require(request.k && request.rule.kind != BY_LISTING, "k or the rule is out of range") ||
        !succeeded(router_open(&router, call.searcher->filters, 1)))
        return NULL;
    float *vector = router.residual.centred; /* which a query has no other use for */
    PyObject *hits;
    if (read_query(args[3], call.searcher->filters->dim, call.searcher->filters->metric, vector)) {
        begin_query(&call);
        router_row(&router, vector, 0, 1);
        hits = answer(&call, &request, &router, 0, vector);
    } else {
        hits = Py_NewRef(Py_None);
    }
    router_close(&router);
    end_call(&call);
    Py_XDECREF(call.fetcher);
    return hits;
}

static PyObject *searcher_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *filters, *buckets, *blocks, *rotation, *make_fetcher = Py_None, *prefetcher = NULL;
    Py_ssize_t eta, chunk_rows;
    int half, block_shift, checks_caches = false;
    static char *names[] = {"filters",         "eta",        "bucket_cache",  "chunk_rows",
                            "record_pointers", "half",       "block_shift",   "code_rotation",
                            "make_fetcher",    "prefetcher", "checks_caches", NULL};
    if (!require(keywords && !PyTuple_Size(args), "expected keywords only") ||
        !PyArg_ParseTupleAndKeywords(args, keywords, "O!nO!nO!piO!|OO!p", names, filters_type, &filters, &eta,
                                     bucket_cache_type, &buckets, &chunk_rows, pointer_cache_type, &blocks,
                                     &half, &block_shift, filters_type, &rotation, &make_fetcher,
                                     prefetcher_type, &prefetcher, &checks_caches) ||
        !require(eta > 0 && eta <= MAX_ETA && chunk_rows > 0 && block_shift >= 0 && block_shift < 32 &&
                     filters_of(rotation)->dim == filters_of(filters)->dim,
                 "a size is out of range") ||
        !require(bucket_cache_width((BucketCacheObject *)buckets) == filters_of(filters)->width,
                 "the bucket cache is of another width"))
        return NULL;
    SearcherObject *self = (SearcherObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->filters = filters_of(filters);
    self->make_fetcher = make_fetcher;
    self->prefetcher = prefetcher ? &((PrefetcherObject *)prefetcher)->prefetcher : NULL;
    self->buckets = (BucketCacheObject *)buckets;
    self->contents = (Contents){
        .eta = (size_t)eta,
        .half = half,
        .checks_caches = checks_caches,
        .chunk_rows = (uint64_t)chunk_rows,
        .code_rotation = filters_of(rotation),
        .blocks = ((PointerCacheObject *)blocks)->pointer_cache,
        .last = &self->last,
        .block_shift = (unsigned)block_shift,
    };
    if (!(self->arguments = PyDict_Copy(keywords))) Py_CLEAR(self);
    return (PyObject *)self;
}

static bool set_logs(Contents *contents, PyObject *logs) {
    contents->log_parts = (size_t)PyTuple_Size(logs);
    if (!require(contents->log_parts <= 2, "the log has at most two parts")) return false;
    for (size_t part = 0; part < contents->log_parts; part++) {
        PyObject *log = PyTuple_GetItem(logs, (Py_ssize_t)part);
        if (!require(Py_TYPE(log) == (PyTypeObject *)log_index_type, "expected log indexes")) return false;
        contents->logs[part] = &((LogIndexObject *)log)->index;
    }
    return true;
}

static SearcherObject *with_same_caches(const SearcherObject *other) {
    SearcherObject *self = (SearcherObject *)PyType_GenericAlloc(Py_TYPE((PyObject *)other), 0);
    if (!self) return NULL;
    self->arguments = Py_NewRef(other->arguments);
    self->make_fetcher = other->make_fetcher;
    self->prefetcher = other->prefetcher;
    self->filters = other->filters;
    self->buckets = other->buckets;
    self->contents = other->contents;
    self->contents.last = &self->last;
    return self;
}

static PyObject *searcher_at(PyObject *other, PyObject *args) {
    SearcherObject *self = with_same_caches((SearcherObject *)other);
    if (!self) return NULL;
    Contents *at = &self->contents;
    PyObject *chunks, *logs, *deleted;
    self->state = Py_NewRef(args);
    if (!PyArg_ParseTuple(args, "O!O!KKKK(KK)K(KK)(KK)O!", pointer_cache_type, &chunks, &PyTuple_Type, &logs,
                          &at->log_start, &at->first_log_end, &at->log_end, &at->stable_log_end,
                          &at->merged_log_stop, &at->merged_buckets, &at->last_row_id,
                          &at->rewritten_buckets.passes, &at->rewritten_buckets.position,
                          &at->rewritten_records.passes, &at->rewritten_records.position, &PyList_Type,
                          &deleted) ||
        !set_logs(at, logs) || !borrow_runs(&self->borrowed, deleted, &at->deleted))
        Py_CLEAR(self);
    else
        at->chunks = ((PointerCacheObject *)chunks)->pointer_cache;
    return (PyObject *)self;
}

static void searcher_dealloc(PyObject *object) {
    SearcherObject *self = (SearcherObject *)object;
    release_borrowed(&self->borrowed);
    free(self->last.chunk);
    free(self->last.block);
    for (size_t i = 0; i < 2; i++) free(self->last.unversioned[i]);
    Py_XDECREF(self->arguments);
    Py_XDECREF(self->state);
    free_object(object);
}

static PyMethodDef methods[] = {
    {"at", searcher_at, METH_VARARGS, NULL},
    {"search", searcher_search, METH_VARARGS, NULL},
    {"rehearse", searcher_rehearse, METH_VARARGS, NULL},
    {"search_one", (PyCFunction)(void (*)(void))searcher_search_one, METH_FASTCALL, NULL},
    {NULL}};

static PyType_Slot slots[] = {
    {Py_tp_new, searcher_new}, {Py_tp_dealloc, searcher_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec searcher_spec = {"streamlsf.kernels._native.Searcher", sizeof(SearcherObject), 0,
                             Py_TPFLAGS_DEFAULT, slots};
