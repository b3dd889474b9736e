/* The Filters type: rotating, scoring, routing and encoding vectors. */
#include "bindings/bind_metric.h"

static bool take_centres(FiltersObject *self, PyObject *object) {
    const Filters *centres = Py_TYPE(object) == (PyTypeObject *)filters_type ? filters_of(object) : NULL;
    if (!require(centres && !centres->centres && centres->dim == self->filters.dim &&
                     centres->m * LANES == self->filters.m,
                 "there must be one centre for each tile"))
        return false;
    self->centres = Py_NewRef(object);
    self->filters.centres = centres;
    return true;
}

static PyObject *filters_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Py_ssize_t dim, m, outlier_filters = 0;
    float score_gain, spread = 0, outlier_radius = 0;
    Metric metric = COSINE;
    int ranks_by_product = 0;
    PyObject *centres = Py_None, *signs, *mean, *scale, *bias, *tiles;
    if (!PyArg_ParseTuple(args, "nnfOOOOO|fOO&pfn", &dim, &m, &score_gain, &signs, &mean, &scale, &bias,
                          &tiles, &spread, &centres, read_metric, &metric, &ranks_by_product, &outlier_radius,
                          &outlier_filters) ||
        !require(outlier_filters >= 0 && outlier_filters <= m, "there are not so many filters") ||
        !require(dim > 0 && dim <= MAX_WIDTH && m > 0 && m <= 1 << 24, "dim or m is out of range"))
        return NULL;
    FiltersObject *self = (FiltersObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    Filters *f = &self->filters;
    *f = (Filters){(size_t)dim,
                   round_up((size_t)dim, PADDING),
                   (size_t)m,
                   round_up((size_t)m, PADDING),
                   .score_gain = score_gain,
                   .spread = spread,
                   .metric = metric,
                   .ranks_by_product = ranks_by_product,
                   .outlier_radius = outlier_radius,
                   .outlier_filters = (size_t)outlier_filters};
    Span packed;
    if (borrow_floats(&self->borrowed, signs, ROTATION_ROUNDS * f->width, &f->signs) &&
        borrow_floats(&self->borrowed, mean, f->width, &f->mean) &&
        borrow_floats(&self->borrowed, scale, f->padded_m, &f->scale) &&
        borrow_floats(&self->borrowed, bias, f->padded_m, &f->bias) &&
        borrow_span(&self->borrowed, tiles, &packed) &&
        require(packed.size == f->padded_m * f->width / 2, "the tiles are missized") &&
        (centres == Py_None || take_centres(self, centres))) {
        f->tiles = packed.data;
        return (PyObject *)self;
    }
    Py_DECREF(self);
    return NULL;
}

static void filters_dealloc(PyObject *self) {
    release_borrowed(&((FiltersObject *)self)->borrowed);
    Py_XDECREF(((FiltersObject *)self)->centres);
    free_object(self);
}

typedef void (*RowMap)(Router *, const float *vector, float *out);

static PyObject *map_rows(const Filters *filters, PyObject *vectors_object, size_t columns, RowMap map) {
    Borrowed borrowed = {0};
    Router router = {0};
    const float *vectors;
    size_t count;
    float *out;
    PyObject *result = NULL;
    if (borrow_vectors(&borrowed, vectors_object, filters->dim, &vectors, &count) &&
        succeeded(router_open(&router, filters, 1)) &&
        (result = new_bytes(count * columns * sizeof(float), &out)))
        for (size_t row = 0; row < count; row++)
            map(&router, vectors + row * filters->dim, out + row * columns);
    router_close(&router);
    release_borrowed(&borrowed);
    return result;
}

static void rotate_row(Router *router, const float *vector, float *out) {
    ops->rotate(router->filters, vector, router->points[0].centred, router->scratch);
    memcpy(out, router->points[0].centred, router->filters->width * sizeof(float));
}

static void score_row(Router *router, const float *vector, float *out) {
    memcpy(out, router_row(router, vector, 0, 1), router->filters->m * sizeof(float));
}

static PyObject *filters_rotate(PyObject *self, PyObject *vectors_object) {
    return map_rows(filters_of(self), vectors_object, filters_of(self)->width, rotate_row);
}

static PyObject *filters_scores(PyObject *self, PyObject *vectors_object) {
    Filters one_level = *filters_of(self);
    one_level.centres = NULL;
    return map_rows(&one_level, vectors_object, one_level.m, score_row);
}

static void rank_row(Router *router, const float *vector, float *out) {
    Ranking ranking;
    Ranked next;
    router_row(router, vector, 0, 1);
    ranking_start(&ranking, router, 0, false);
    for (size_t i = 0; i < router->filters->m; i++)
        store_u32((uint8_t *)(out + i), ranking_next(&ranking, &next) ? next.filter : 0);
}

static PyObject *filters_ranking(PyObject *self, PyObject *vectors_object) {
    return map_rows(filters_of(self), vectors_object, filters_of(self)->m, rank_row);
}

static PyObject *filters_route(PyObject *self, PyObject *args) {
    PyObject *vectors_object, *ends_bytes = NULL, *best_bytes = NULL;
    Py_ssize_t least, most;
    float threshold, *best;
    if (!PyArg_ParseTuple(args, "Ofnn", &vectors_object, &threshold, &least, &most)) return NULL;
    Borrowed borrowed = {0};
    Buffer signatures = {0};
    const float *vectors;
    size_t count;
    int64_t *ends;
    if (require(least >= 0 && most > 0, "the passes are out of range") &&
        borrow_vectors(&borrowed, vectors_object, filters_of(self)->dim, &vectors, &count) &&
        (ends_bytes = new_bytes(8 * count, &ends)) && (best_bytes = new_bytes(4 * count, &best))) {
        Status status;
        Bounds bounds = {threshold, (size_t)least, (size_t)most};
        Py_BEGIN_ALLOW_THREADS status =
            route_vectors(filters_of(self), vectors, count, bounds, &signatures, ends, best);
        Py_END_ALLOW_THREADS succeeded(status);
    }
    release_borrowed(&borrowed);
    return new_record(ROUTES, "NNN", bytes_from(&signatures), ends_bytes, best_bytes);
}

PyObject *name_buckets(PyObject *module, PyObject *args) {
    PyObject *signatures_object, *ends_object;
    Py_ssize_t eta, m;
    if (!PyArg_ParseTuple(args, "OOnn", &signatures_object, &ends_object, &eta, &m) || !valid_eta(eta))
        return NULL;
    Borrowed borrowed = {0};
    Buffer buckets = {0};
    const uint32_t *signatures;
    const int64_t *ends;
    size_t total, count;
    bool going = borrow(&borrowed, signatures_object, 4, (const void **)&signatures, &total) &&
                 borrow_ends(&borrowed, ends_object, total, &ends, &count);
    for (size_t row = 0, start = 0; going && row < count; start = (size_t)ends[row++])
        going = succeeded(
            list_buckets(signatures + start, (size_t)ends[row] - start, (size_t)eta, (size_t)m, &buckets));
    release_borrowed(&borrowed);
    return bytes_from(&buckets);
}

PyObject *pack_filter_rows(PyObject *module, PyObject *args) {
    Py_buffer codes;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "y*n", &codes, &width)) return NULL;
    PyObject *result = NULL;
    uint8_t *tiles;
    if (valid_width(width) && require(codes.len % (LANES * width) == 0, "the rows do not fill their tiles") &&
        (result = new_bytes((size_t)codes.len / 2, &tiles)))
        pack_tiles(codes.buf, (size_t)(codes.len / width), (size_t)width, tiles);
    PyBuffer_Release(&codes);
    return result;
}

static bool rows_within(const int64_t *rows, size_t count, size_t limit) {
    bool within = true;
    for (size_t i = 0; i < count; i++) within &= (uint64_t)rows[i] < limit;
    return within;
}

static PyObject *filters_encode(PyObject *self, PyObject *args) {
    const Filters *filters = filters_of(self);
    PyObject *vectors_object, *row_ids_object, *rows_object, *buckets_object, *result = NULL;
    Py_ssize_t eta;
    if (!PyArg_ParseTuple(args, "OOOOn", &vectors_object, &row_ids_object, &rows_object, &buckets_object,
                          &eta) ||
        !valid_eta(eta))
        return NULL;
    Borrowed borrowed = {0};
    const float *vectors;
    const int64_t *rows;
    Sorted row_ids, buckets;
    size_t vector_count, count;
    uint8_t *entries;
    if (borrow_vectors(&borrowed, vectors_object, filters->dim, &vectors, &vector_count) &&
        borrow_sorted(&borrowed, row_ids_object, &row_ids) &&
        borrow(&borrowed, rows_object, 8, (const void **)&rows, &count) &&
        borrow_sorted(&borrowed, buckets_object, &buckets) &&
        require(
            row_ids.count == vector_count && buckets.count == count && rows_within(rows, count, vector_count),
            "vectors, row ids, rows and buckets do not match") &&
        (result = new_bytes(count * entry_bytes(filters->width), &entries))) {
        Status status;
        Py_BEGIN_ALLOW_THREADS status = encode_entries(filters, vectors, row_ids.values, rows, buckets.values,
                                                       count, (size_t)eta, entries);
        Py_END_ALLOW_THREADS if (!succeeded(status)) Py_CLEAR(result);
    }
    release_borrowed(&borrowed);
    return result;
}

static PyMethodDef methods[] = {
    {"rotate", filters_rotate, METH_O, NULL},
    {"scores", filters_scores, METH_O, NULL},
    {"ranking", filters_ranking, METH_O, NULL},
    {"route", filters_route, METH_VARARGS, NULL},
    {"encode", filters_encode, METH_VARARGS, NULL},
    {"gather", filters_gather, METH_VARARGS, NULL},
    {"range_levels", filters_range_levels, METH_VARARGS, NULL},
    {NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, filters_new}, {Py_tp_dealloc, filters_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec filters_spec = {"streamlsf.kernels._native.Filters", sizeof(FiltersObject), 0, Py_TPFLAGS_DEFAULT,
                            slots};
