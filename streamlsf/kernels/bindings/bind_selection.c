/* The Selection type. Its methods take a fetcher, whose `page` they call for what no Segment has cached. */
#include "bindings/binding.h"

typedef struct {
    PyObject *fetcher;
    Borrowed borrowed;
} Fetching;

static Status fetch_page(void *context, uint64_t segment, uint64_t page, Span *bytes) {
    return fetch_segment_page(((Fetching *)context)->fetcher, &((Fetching *)context)->borrowed, segment, page,
                              bytes);
}

Status fetch_segment_page(PyObject *fetcher, Borrowed *borrowed, uint64_t segment, uint64_t page,
                          Span *bytes) {
    PyObject *value =
        PyObject_CallMethod(fetcher, "page", "KK", (unsigned long long)segment, (unsigned long long)page);
    bool held = value && borrow_span(borrowed, value, bytes);
    Py_XDECREF(value);
    return held ? OK : CALLBACK_FAILED;
}

static bool run_step(Selection *selection, PyObject *fetcher, Status (*step)(Selection *, SegmentReader *)) {
    Fetching fetching = {fetcher};
    bool done = succeeded(step(selection, &(SegmentReader){&fetching, fetch_page}));
    release_borrowed(&fetching.borrowed);
    return done;
}

static bool add_plans(Selection *selection, PyObject *segments) {
    size_t count = (size_t)PyTuple_Size(segments);
    if (!(selection->plans = calloc(count + 1, sizeof *selection->plans))) return succeeded(NO_MEMORY);
    for (size_t i = 0; i < count; i++) {
        PyObject *segment = PyTuple_GetItem(segments, (Py_ssize_t)i);
        if (!require(Py_TYPE(segment) == (PyTypeObject *)segment_type, "expected segments")) return false;
        selection->plans[selection->plan_count++].segment = &((SegmentObject *)segment)->segment;
    }
    return true;
}

static PyObject *selection_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *fetcher, *segments, *deleted;
    const char *program;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "Oy#O!O!", &fetcher, &program, &size, &PyTuple_Type, &segments, &PyList_Type,
                          &deleted))
        return NULL;
    SelectionObject *self = (SelectionObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    Selection *selection = &self->selection;
    self->segments = Py_NewRef(segments);
    selection->deleted = &self->deleted;
    if (!borrow_runs(&self->borrowed, deleted, &self->deleted) || !add_plans(selection, segments) ||
        !succeeded(condition_read(&selection->condition, (Span){(const uint8_t *)program, (size_t)size},
                                  &python_hasher)) ||
        !run_step(selection, fetcher, selection_plan))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void selection_dealloc(PyObject *object) {
    SelectionObject *self = (SelectionObject *)object;
    selection_free(&self->selection);
    release_borrowed(&self->borrowed);
    Py_XDECREF(self->segments);
    free_object(object);
}

static PyObject *selection_estimate(PyObject *self, PyObject *unused) {
    const Selection *selection = &((SelectionObject *)self)->selection;
    double rows = 0, matches = 0, uncoded = 0;
    for (const SegmentPlan *plan = selection->plans; plan < selection->plans + selection->plan_count;
         plan++) {
        double expected = plan_share(selection, plan) * (double)plan->segment->rows;
        rows += (double)plan->segment->rows;
        matches += expected;
        uncoded += plan->header.codes_at ? 0 : expected;
    }
    return new_record(ESTIMATE, "ddd", rows ? matches / rows : 0, matches, uncoded);
}

static PyObject *selection_count(PyObject *self, PyObject *fetcher) {
    Selection *selection = &((SelectionObject *)self)->selection;
    if (!run_step(selection, fetcher, selection_list)) return NULL;
    size_t count = 0;
    for (size_t i = 0; i < selection->plan_count; i++) count += selection->plans[i].match_count;
    return PyLong_FromSize_t(count);
}

static PyObject *selection_row_ids(PyObject *self, PyObject *fetcher) {
    Selection *selection = &((SelectionObject *)self)->selection;
    if (!run_step(selection, fetcher, selection_list)) return NULL;
    Fetching fetching = {fetcher};
    SegmentReader reader = {&fetching, fetch_page};
    Buffer row_ids = {0};
    for (const SegmentPlan *plan = selection->plans; plan < selection->plans + selection->plan_count; plan++)
        for (size_t word = 0; plan->matches && word < bitmap_words(plan->segment->rows); word++)
            for (uint64_t left = plan->matches[word]; left && !reader.status; left &= left - 1) {
                uint64_t row_id = segment_row_id(&reader, plan->segment, &plan->header,
                                                 64 * word + (size_t)__builtin_ctzll(left));
                if (buffer_append(&row_ids, &row_id, sizeof row_id)) reader.status = NO_MEMORY;
            }
    release_borrowed(&fetching.borrowed);
    succeeded(reader.status);
    return bytes_from(&row_ids);
}

static Status compare_pages(Selection *selection, SegmentReader *reader) {
    for (const SegmentPlan *plan = selection->plans; plan < selection->plans + selection->plan_count;
         plan++) {
        const Segment *segment = plan->segment;
        for (size_t page = 0; segment->stable_size && page < segment_pages(segment); page++) {
            Span fresh;
            const uint8_t *cached = segment->pages[page];
            Status status = cached ? reader->page(reader->context, segment->number, page, &fresh) : OK;
            if (status) return status;
            if (cached && !(fresh.size && is_same_value(cached, fresh, segment->stable_size))) return STALE;
        }
    }
    return OK;
}

static PyObject *selection_check_pages(PyObject *self, PyObject *fetcher) {
    return run_step(&((SelectionObject *)self)->selection, fetcher, compare_pages) ? Py_NewRef(Py_None)
                                                                                   : NULL;
}

static PyMethodDef methods[] = {
    {"check_pages", selection_check_pages, METH_O, NULL},
    {"estimate", selection_estimate, METH_NOARGS, NULL},
    {"count", selection_count, METH_O, NULL},
    {"row_ids", selection_row_ids, METH_O, NULL},
    {NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, selection_new}, {Py_tp_dealloc, selection_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec selection_spec = {"streamlsf.kernels._native.Selection", sizeof(SelectionObject), 0,
                              Py_TPFLAGS_DEFAULT, slots};
