/* The methods of Filters that calibration uses. */
#include "binding.h"
#include "neighbours.h"
#include "remoteness.h"

static bool borrow_numbers(Loans *loans, PyObject *object, size_t expected, const uint64_t **data) {
    size_t count;
    return borrow(loans, object, 8, (const void **)data, &count) &&
           require(count == expected, "an array is missized");
}

static bool depths_within(const Neighbours *known, size_t count) {
    bool within = true;
    for (size_t i = 0; i < count; i++) within &= known->wanted[i] && known->wanted[i] <= known->depth;
    return require(within, "more neighbours are wanted than there is room for");
}

PyObject *filters_gather(PyObject *self, PyObject *args) {
    const Filters *filters = filters_of(self);
    PyObject *vectors, *numbers_object, *queries, *doubts, *own, *wanted, *best_numbers, *best_similarities;
    if (!PyArg_ParseTuple(args, "OOOOOOOO", &vectors, &numbers_object, &queries, &doubts, &own, &wanted,
                          &best_numbers, &best_similarities))
        return NULL;
    Loans loans = {0};
    Neighbours known;
    Sorted before = {0};
    const float *units, *similarities;
    const uint64_t *numbers;
    size_t count, m = filters->m;
    PyObject *new_numbers = NULL, *new_similarities = NULL;
    bool going = borrow_sorted(&loans, best_numbers, &before);
    known.depth = before.count / m;
    if (going && borrow_vectors(&loans, vectors, filters->dim, &units, &count) &&
        borrow_numbers(&loans, numbers_object, count, &numbers) &&
        borrow_floats(&loans, queries, m * filters->dim, &known.queries) &&
        borrow_floats(&loans, doubts, m, &known.doubts) && borrow_numbers(&loans, own, m, &known.own) &&
        borrow_numbers(&loans, wanted, m, &known.wanted) &&
        borrow_floats(&loans, best_similarities, before.count, &similarities) && depths_within(&known, m) &&
        (new_numbers = new_bytes(8 * before.count, &known.numbers)) &&
        (new_similarities = new_bytes(4 * before.count, &known.similarities))) {
        Status status;
        memcpy(known.numbers, before.values, 8 * before.count);
        memcpy(known.similarities, similarities, 4 * before.count);
        Py_BEGIN_ALLOW_THREADS status = gather_neighbours(filters, &known, units, numbers, count);
        Py_END_ALLOW_THREADS if (!succeeded(status)) Py_CLEAR(new_similarities);
    }
    return_loans(&loans);
    return Py_BuildValue("NN", new_numbers, new_similarities);
}

static bool trials_fit(const Trials *trials, size_t places, size_t items, size_t passes, size_t m) {
    bool fit = trials->k && trials->k <= trials->depth;
    for (size_t i = 0; i < places && fit; i++)
        fit = trials->rows[i] < (int64_t)items && (trials->rows[i] >= 0 || i % trials->depth >= trials->k);
    for (size_t i = 0; i < passes; i++) fit &= trials->signatures[i] < m;
    return require(fit, "a neighbour or a filter is out of range");
}

PyObject *filters_needed_levels(PyObject *self, PyObject *args) {
    const Filters *filters = filters_of(self);
    PyObject *vectors, *rows, *similarities, *signatures, *ends, *entries, *result = NULL;
    Py_ssize_t eta, k;
    Trials trials;
    if (!PyArg_ParseTuple(args, "OOOOOOfnn", &vectors, &rows, &similarities, &signatures, &ends, &entries,
                          &trials.items, &eta, &k) ||
        !valid_eta(eta))
        return NULL;
    trials.eta = (size_t)eta;
    trials.k = (size_t)k;
    Loans loans = {0};
    const float *queries;
    size_t count, places, items, passes;
    float *levels;
    bool going = borrow_vectors(&loans, vectors, filters->dim, &queries, &count) &&
                 require(count, "there are no queries") &&
                 borrow(&loans, rows, 8, (const void **)&trials.rows, &places);
    trials.depth = going ? places / count : 0;
    if (going && borrow_floats(&loans, similarities, places, &trials.similarities) &&
        borrow(&loans, signatures, 4, (const void **)&trials.signatures, &passes) &&
        borrow_ends(&loans, ends, passes, &trials.ends, &items) &&
        borrow_numbers(&loans, entries, filters->m, (const uint64_t **)&trials.entries) &&
        trials_fit(&trials, places, items, passes, filters->m) &&
        (result = new_bytes(4 * count * trials.k, &levels))) {
        Status status;
        Py_BEGIN_ALLOW_THREADS status = needed_levels(filters, &trials, queries, count, levels);
        Py_END_ALLOW_THREADS if (!succeeded(status)) Py_CLEAR(result);
    }
    return_loans(&loans);
    return result;
}
