/* The methods of Filters that calibration uses. */
#include "bindings/binding.h"
#include "calibration/ground_truth.h"
#include "calibration/range_levels.h"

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
    PyObject *vectors_object, *row_ids_object, *queries, *error_bounds, *own, *centres, *radii, *wanted,
        *best_row_ids, *best_similarities;
    if (!PyArg_ParseTuple(args, "OOOOOOOOOO", &vectors_object, &row_ids_object, &queries, &error_bounds, &own,
                          &centres, &radii, &wanted, &best_row_ids, &best_similarities))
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
        borrow_floats(&borrowed, centres, m * filters->dim, &known.centres) &&
        borrow_floats(&borrowed, radii, m, &known.radii) &&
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

PyObject *filters_range_levels(PyObject *self, PyObject *args) {
    const Filters *filters = filters_of(self);
    PyObject *vectors_object, *signatures, *ends, *result = NULL;
    Py_ssize_t eta;
    SoughtItems sought = {0};
    if (!PyArg_ParseTuple(args, "OOOnf", &vectors_object, &signatures, &ends, &eta, &sought.radius) ||
        !valid_eta(eta))
        return NULL;
    sought.eta = (size_t)eta;
    Borrowed borrowed = {0};
    const float *queries;
    size_t count, items, passes;
    float *levels;
    if (borrow_vectors(&borrowed, vectors_object, filters->dim, &queries, &count) &&
        borrow(&borrowed, signatures, 4, (const void **)&sought.signatures, &passes) &&
        borrow_ends(&borrowed, ends, passes, &sought.ends, &items) &&
        require(items == count, "each query needs one signature") &&
        (result = new_bytes(4 * count, &levels))) {
        Status status;
        Py_BEGIN_ALLOW_THREADS status = range_levels(filters, &sought, queries, count, levels);
        Py_END_ALLOW_THREADS if (!succeeded(status)) Py_CLEAR(result);
    }
    release_borrowed(&borrowed);
    return result;
}
