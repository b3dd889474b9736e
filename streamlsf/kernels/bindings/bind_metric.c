#include "bindings/bind_metric.h"

const char *const metric_names[3] = {[COSINE] = "cosine", [DOT] = "dot", [EUCLIDEAN] = "euclidean"};

int read_metric(PyObject *name, void *metric) {
    for (Metric each = COSINE; each <= EUCLIDEAN && PyUnicode_Check(name); each++)
        if (!PyUnicode_CompareWithASCIIString(name, metric_names[each]))
            return *(Metric *)metric = each, true;
    return require(false, "unknown metric");
}

PyObject *first_too_long(PyObject *module, PyObject *args) {
    PyObject *vectors_object;
    Py_ssize_t dim;
    if (!PyArg_ParseTuple(args, "On", &vectors_object, &dim) || !require(dim > 0, "dim must be positive"))
        return NULL;
    Borrowed borrowed = {0};
    const float *vectors;
    size_t count, row = 0;
    bool going = borrow_vectors(&borrowed, vectors_object, (size_t)dim, &vectors, &count);
    while (going && row < count && is_short_enough(vectors + row * (size_t)dim, (size_t)dim)) row++;
    release_borrowed(&borrowed);
    return !going ? NULL : row < count ? PyLong_FromSize_t(row) : Py_NewRef(Py_None);
}

PyObject *pair_similarities(PyObject *module, PyObject *args) {
    PyObject *left_object, *right_object, *result = NULL;
    Py_ssize_t signed_dim;
    Metric metric;
    if (!PyArg_ParseTuple(args, "OOnO&", &left_object, &right_object, &signed_dim, read_metric, &metric) ||
        !require(signed_dim > 0, "dim must be positive"))
        return NULL;
    Borrowed borrowed = {0};
    const float *left, *right;
    size_t dim = (size_t)signed_dim, rows, columns;
    float *out;
    if (borrow_vectors(&borrowed, left_object, dim, &left, &rows) &&
        borrow_vectors(&borrowed, right_object, dim, &right, &columns) &&
        (result = new_bytes(rows * columns * sizeof *out, &out))) {
        PyThreadState *released = PyEval_SaveThread();
        for (size_t i = 0; i < rows; i++)
            for (size_t j = 0; j < columns; j++)
                *out++ =
                    similarity_of(metric, (const uint8_t *)(right + j * dim), false, left + i * dim, dim);
        PyEval_RestoreThread(released);
    }
    release_borrowed(&borrowed);
    return result;
}
