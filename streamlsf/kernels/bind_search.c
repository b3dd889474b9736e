/* The Searcher type. Queries run without the GIL, and take it only to fetch what is not shelved or pinned. */
#include "binding.h"
#include "disk.h"

typedef struct {
    PyObject_HEAD PyObject *arguments; /* keeps the filters, shelf and pins alive */
    const Filters *filters;
    ShelfObject *buckets;
    Contents contents;
    Loans loans;
} SearcherObject;

/* The state of one call. `fetcher` has the methods bucket, chunk and block. */
typedef struct {
    SearcherObject *searcher;
    PyObject *fetcher, *bucket_method, *chunk_method, *block_method;
    PyObject *announce; /* or None */
    PyThreadState *released;
    Loans loans;
    Buffer loose;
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
    if (!*method && !(*method = PyObject_GetAttrString(call->fetcher, method_name))) return NULL;
    PyObject *argument = PyLong_FromUnsignedLongLong(name);
    PyObject *result = argument ? PyObject_CallFunctionObjArgs(*method, argument, NULL) : NULL;
    Py_XDECREF(argument);
    return result;
}

static const Spans *source_shelved(void *context, uint64_t name) {
    return shelf_find(((Call *)context)->searcher->buckets, name);
}

static Status source_bucket(void *context, uint64_t name, const Spans **spans) {
    Call *call = context;
    ShelfObject *shelf = call->searcher->buckets;
    if ((*spans = shelf_find(shelf, name))) return OK;
    PyObject *pages = fetch(call, &call->bucket_method, "bucket", name);
    Status status = pages ? shelf_fill(shelf, name, pages, &call->loose, spans) : CALLBACK_FAILED;
    Py_XDECREF(pages);
    release_gil(call);
    return status;
}

static Status hold(Call *call, PyObject *value, Span *bytes) {
    bool borrowed = value && borrow_span(&call->loans, value, bytes);
    Py_XDECREF(value);
    return borrowed ? OK : CALLBACK_FAILED;
}

static Status source_chunk(void *context, uint64_t number, Span *bytes) {
    Call *call = context;
    Status status = hold(call, fetch(call, &call->chunk_method, "chunk", number), bytes);
    release_gil(call);
    return status;
}

/* Blocks come last, so the GIL is kept from the first on. */
static Status source_block(void *context, uint64_t number, Span *bytes) {
    Call *call = context;
    return hold(call, fetch(call, &call->block_method, "block", number), bytes);
}

static Status source_announce(void *context, Table table, const uint64_t *numbers, size_t count) {
    Call *call = context;
    take_gil(call);
    PyObject *result = PyObject_CallFunction(call->announce, "iy#", (int)table, (const char *)numbers,
                                             (Py_ssize_t)(8 * count));
    Py_XDECREF(result);
    release_gil(call);
    return result ? OK : CALLBACK_FAILED;
}

static PyObject *describe_matches(const Search *search) {
    const Match *matches = search->matches.data;
    size_t count = search->matches.size / sizeof(Match), tail_bytes = 0;
    for (size_t i = 0; i < count; i++) tail_bytes += matches[i].tail.size;
    uint8_t *numbers, *tails;
    PyObject *numbers_object = new_bytes(8 * count, &numbers), *tails_object = new_bytes(tail_bytes, &tails);
    PyObject *similarities = PyByteArray_FromStringAndSize(NULL, (Py_ssize_t)(4 * count));
    for (size_t i = 0; i < count && numbers_object && tails_object && similarities;
         tails += matches[i++].tail.size) {
        store_u64(numbers + 8 * i, matches[i].number);
        store_f32((uint8_t *)PyByteArray_AsString(similarities) + 4 * i, matches[i].similarity);
        memcpy(tails, matches[i].tail.data, matches[i].tail.size);
    }
    return Py_BuildValue("NNN(nnn)NN", numbers_object, similarities, tails_object,
                         (Py_ssize_t)search->buckets, (Py_ssize_t)search->entries,
                         (Py_ssize_t)search->reranked, PyBool_FromLong(search->satisfied),
                         PyBool_FromLong(search->exhausted));
}

static void end_query(Call *call) {
    for (size_t i = 0; i < call->loose.size / sizeof(void *); i++) free(((void **)call->loose.data)[i]);
    free(call->loose.data);
    return_loans(&call->loans);
    call->loose = (Buffer){0};
    call->loans = (Loans){0};
}

static PyObject *answer(Call *call, const Request *request, Router *router, size_t point, const float *unit) {
    Source source = {call, source_bucket, source_shelved, source_chunk, source_block};
    DiskWatch watch = disk_begin_query();
    if (watch.announces && call->announce != Py_None) source.announce = source_announce;
    Search search = {&call->searcher->contents, &source, request, call->searcher->filters, .unit = unit};
    Status status = search_run(&search, router, point);
    disk_end_query(watch);
    take_gil(call);
    PyObject *result = succeeded(status) ? describe_matches(&search) : NULL;
    search_free(&search);
    end_query(call);
    return result;
}

static PyObject *answer_all(Call *call, const Request *request, const float *units, size_t count) {
    const Filters *filters = call->searcher->filters;
    Router router;
    if (!succeeded(router_open(&router, filters, count < POINT_BATCH ? count : POINT_BATCH))) return NULL;
    PyObject *answers = PyList_New(0);
    for (size_t row = 0; answers && row < count; row++) {
        const float *unit = units + row * filters->dim;
        release_gil(call);
        router_row(&router, units, row, count);
        PyObject *found = answer(call, request, &router, row % POINT_BATCH, unit);
        if (!append_new(answers, found) || (row + 1 < count && PyErr_CheckSignals())) Py_CLEAR(answers);
    }
    router_close(&router);
    return answers;
}

static bool parse_rule(PyObject *tuple, Rule *rule) {
    Py_ssize_t max_buckets, min_passes, max_passes;
    if (!PyArg_ParseTuple(tuple, "iffffnfnnf", &rule->kind, &rule->level, &rule->margin, &rule->patience,
                          &rule->tolerance, &max_buckets, &rule->bounds.threshold, &min_passes, &max_passes,
                          &rule->items))
        return false;
    rule->max_buckets = (size_t)max_buckets;
    rule->bounds.min_passes = (size_t)min_passes;
    rule->bounds.max_passes = (size_t)max_passes;
    return require(rule->kind >= BY_THRESHOLD && rule->kind <= BY_REMOTENESS, "unknown kind of rule");
}

static PyObject *searcher_search(PyObject *self, PyObject *args) {
    Call call = {(SearcherObject *)self, .announce = Py_None};
    Request request = {0};
    PyObject *queries, *rule, *allowed_object, *answers = NULL;
    Py_ssize_t k;
    int first = 0;
    if (!PyArg_ParseTuple(args, "OOnfO!O|pO", &call.fetcher, &queries, &k, &request.floor, &PyTuple_Type,
                          &rule, &allowed_object, &first, &call.announce) ||
        !require(k > 0, "k must be positive") || !parse_rule(rule, &request.rule))
        return NULL;
    Loans loans = {0};
    Sorted allowed;
    const float *units;
    size_t count;
    request.k = (size_t)k;
    request.first = first;
    request.allowed = allowed_object == Py_None ? NULL : &allowed;
    if (borrow_vectors(&loans, queries, call.searcher->filters->dim, &units, &count) &&
        (!request.allowed || borrow_sorted(&loans, allowed_object, &allowed)))
        answers = answer_all(&call, &request, units, count);
    Py_XDECREF(call.bucket_method);
    Py_XDECREF(call.chunk_method);
    Py_XDECREF(call.block_method);
    return_loans(&loans);
    return answers;
}

static bool borrow_runs(SearcherObject *self, PyObject *log, PyObject *hidden) {
    Contents *contents = &self->contents;
    contents->log_runs = (size_t)PyList_Size(log);
    contents->hidden_runs = (size_t)PyList_Size(hidden);
    bool going =
        require(contents->log_runs <= MAX_RUNS && contents->hidden_runs <= MAX_RUNS, "too many runs");
    for (size_t i = 0; going && i < contents->log_runs; i++) {
        PyObject *buckets, *ends, *positions, *columns = PyList_GetItem(log, (Py_ssize_t)i);
        LogRun *run = contents->log + i;
        going = require(PyTuple_Check(columns), "a run must be a tuple") &&
                PyArg_ParseTuple(columns, "OOO", &buckets, &ends, &positions) &&
                borrow_sorted(&self->loans, buckets, &run->buckets) &&
                borrow_sorted(&self->loans, ends, &run->ends) &&
                borrow_sorted(&self->loans, positions, &run->positions) &&
                require(run->ends.count == run->buckets.count, "a run needs one end for each bucket");
    }
    for (size_t i = 0; going && i < contents->hidden_runs; i++)
        going = borrow_sorted(&self->loans, PyList_GetItem(hidden, (Py_ssize_t)i), contents->hidden + i);
    return going;
}

static PyObject *searcher_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *filters, *buckets, *chunks, *blocks, *log, *hidden;
    Py_ssize_t eta, chunk_rows;
    unsigned long long log_start, log_end, last_number;
    int half, block_shift;
    if (!PyArg_ParseTuple(args, "O!nO!(O!O!KKn)(O!pKi)O!", filters_type, &filters, &eta, shelf_type, &buckets,
                          pins_type, &chunks, &PyList_Type, &log, &log_start, &log_end, &chunk_rows,
                          pins_type, &blocks, &half, &last_number, &block_shift, &PyList_Type, &hidden) ||
        !require(eta > 0 && eta <= MAX_ETA && chunk_rows > 0 && block_shift >= 0 && block_shift < 32 &&
                     chunks != blocks,
                 "a size is out of range") ||
        !require(shelf_width((ShelfObject *)buckets) == ((FiltersObject *)filters)->filters.width,
                 "the shelf is of another width"))
        return NULL;
    SearcherObject *self = (SearcherObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->arguments = Py_NewRef(args);
    self->filters = &((FiltersObject *)filters)->filters;
    self->buckets = (ShelfObject *)buckets;
    self->contents = (Contents){
        .eta = (size_t)eta,
        .half = half,
        .log_start = log_start,
        .log_end = log_end,
        .chunk_rows = (uint64_t)chunk_rows,
        .last_number = last_number,
        .chunks = ((PinsObject *)chunks)->pins,
        .blocks = ((PinsObject *)blocks)->pins,
        .block_shift = (unsigned)block_shift,
    };
    if (borrow_runs(self, log, hidden)) return (PyObject *)self;
    Py_DECREF(self);
    return NULL;
}

static void searcher_dealloc(PyObject *object) {
    SearcherObject *self = (SearcherObject *)object;
    return_loans(&self->loans);
    Py_XDECREF(self->arguments);
    free_object(object);
}

static PyMethodDef methods[] = {{"search", searcher_search, METH_VARARGS, NULL}, {NULL}};

static PyType_Slot slots[] = {
    {Py_tp_new, searcher_new}, {Py_tp_dealloc, searcher_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec searcher_spec = {"streamlsf.kernels._native.Searcher", sizeof(SearcherObject), 0,
                             Py_TPFLAGS_DEFAULT, slots};
