/* The methods of Filters that calibration uses. */
#include "bindings/binding.h"
#include "calibration/ground_truth.h"
#include "calibration/required_levels.h"

static bool borrow_numbers(Borrowed *borrowed, PyObject *object, size_t expected, const uint64_t **data) {
    size_t count;
    return borrow(borrowed, object, 8, (const void **)data, &count) &&
           require(count == expected, "an array is missized");
}

static bool depths_within(const GroundTruth *known, size_t count) {
    bool within = true;
    for (size_t i = 0; i < count; i++) within &= known->wanted[i] && known->wanted[i] <= known->depth;
    return require(within, "more neighbours are wanted than there is room for");
}

PyObject *filters_gather(PyObject *self, PyObject *args) {
    const Filters *filters = filters_of(self);
    PyObject *vectors_object, *row_ids_object, *queries, *error_bounds, *own, *wanted, *best_row_ids,
        *best_similarities;
    if (!PyArg_ParseTuple(args, "OOOOOOOO", &vectors_object, &row_ids_object, &queries, &error_bounds, &own,
                          &wanted, &best_row_ids, &best_similarities))
        return NULL;
    Borrowed borrowed = {0};
    GroundTruth known;
    Sorted before = {0};
    const float *vectors, *similarities;
    const uint64_t *row_ids;
    size_t count, m = filters->m;
    PyObject *new_row_ids = NULL, *new_similarities = NULL;
    bool going = borrow_sorted(&borrowed, best_row_ids, &before);
    known.depth = before.count / m;
    if (going && borrow_vectors(&borrowed, vectors_object, filters->dim, &vectors, &count) &&
        borrow_numbers(&borrowed, row_ids_object, count, &row_ids) &&
        borrow_floats(&borrowed, queries, m * filters->dim, &known.queries) &&
        borrow_floats(&borrowed, error_bounds, m, &known.error_bounds) &&
        borrow_numbers(&borrowed, own, m, &known.own) &&
        borrow_numbers(&borrowed, wanted, m, &known.wanted) &&
        borrow_floats(&borrowed, best_similarities, before.count, &similarities) &&
        require(!filters->centres, "the queries must be scored in full") && depths_within(&known, m) &&
        (new_row_ids = new_bytes(8 * before.count, &known.row_ids)) &&
        (new_similarities = new_bytes(4 * before.count, &known.similarities))) {
        Status status;
        memcpy(known.row_ids, before.values, 8 * before.count);
        memcpy(known.similarities, similarities, 4 * before.count);
        Py_BEGIN_ALLOW_THREADS status = gather_neighbours(filters, &known, vectors, row_ids, count);
        Py_END_ALLOW_THREADS if (!succeeded(status)) Py_CLEAR(new_similarities);
    }
    release_borrowed(&borrowed);
    return new_record(NEIGHBOURS, "NN", new_row_ids, new_similarities);
}

static bool queries_fit(const CalibrationQueries *sample, size_t places, size_t items, size_t passes,
                        size_t m) {
    bool fit = sample->k && sample->k <= sample->depth;
    for (size_t i = 0; i < places && fit; i++)
        fit = sample->rows[i] < (int64_t)items && (sample->rows[i] >= 0 || i % sample->depth >= sample->k);
    for (size_t i = 0; i < passes; i++) fit &= sample->signatures[i] < m;
    return require(fit, "a neighbour or a filter is out of range");
}

PyObject *filters_required_levels(PyObject *self, PyObject *args) {
    const Filters *filters = filters_of(self);
    PyObject *vectors_object, *rows, *similarities, *signatures, *ends, *entries, *result = NULL;
    Py_ssize_t eta, k;
    CalibrationQueries sample = {0};
    if (!PyArg_ParseTuple(args, "OOOOOOfnn|f", &vectors_object, &rows, &similarities, &signatures, &ends,
                          &entries, &sample.items, &eta, &k, &sample.radius) ||
        !valid_eta(eta))
        return NULL;
    sample.eta = (size_t)eta;
    sample.k = (size_t)k;
    Borrowed borrowed = {0};
    const float *queries;
    size_t count, places, items, passes;
    float *levels;
    bool going = borrow_vectors(&borrowed, vectors_object, filters->dim, &queries, &count) &&
                 require(count, "there are no queries") &&
                 borrow(&borrowed, rows, 8, (const void **)&sample.rows, &places);
    sample.depth = going ? places / count : 0;
    if (going && borrow_floats(&borrowed, similarities, places, &sample.similarities) &&
        borrow(&borrowed, signatures, 4, (const void **)&sample.signatures, &passes) &&
        borrow_ends(&borrowed, ends, passes, &sample.ends, &items) &&
        borrow_numbers(&borrowed, entries, filters->m, (const uint64_t **)&sample.entries) &&
        queries_fit(&sample, places, items, passes, filters->m) &&
        (result = new_bytes(4 * count * sample.k, &levels))) {
        Status status;
        Py_BEGIN_ALLOW_THREADS status = required_levels(filters, &sample, queries, count, levels);
        Py_END_ALLOW_THREADS if (!succeeded(status)) Py_CLEAR(result);
    }
    release_borrowed(&borrowed);
    return result;
}
