/* Makes the Hits of results.py, so that a search needs no Python after the kernel. */
#include "bindings/bind_metric.h"

enum { FIELDS = 5 };
static PyObject *hits_type, *stats_type, *new_array, *float32, *field_names[FIELDS], *metrics[EUCLIDEAN + 1];
PyObject *array_type;

PyObject *use_result_types(PyObject *module, PyObject *args) {
    static const char *names[FIELDS] = {"ids", "similarities", "metadata", "stats", "metric"};
    if (!PyArg_ParseTuple(args, "O!O!O!OO", &PyType_Type, &hits_type, &PyType_Type, &stats_type, &PyType_Type,
                          &array_type, &new_array, &float32))
        return NULL;
    Py_INCREF(args);
    for (size_t i = 0; i < FIELDS; i++)
        if (!(field_names[i] = PyUnicode_InternFromString(names[i]))) return NULL;
    for (Metric each = COSINE; each <= EUCLIDEAN; each++)
        if (!(metrics[each] = PyUnicode_InternFromString(metric_names[each]))) return NULL;
    return Py_NewRef(Py_None);
}

static PyObject *id_of(Span packed) {
    Value id;
    bool read = read_value(&packed, &id);
    if (read && id.kind == STRING)
        return PyUnicode_DecodeUTF8((const char *)id.bytes.data, (Py_ssize_t)id.bytes.size, NULL);
    return succeeded(read && (id.kind == UNSIGNED || id.kind == NEGATIVE) ? OK : DAMAGED)
               ? PyLong_FromLongLong((long long)id.number)
               : NULL;
}

static PyObject *ids_of(const Match *matches, size_t count) {
    PyObject *ids = PyList_New((Py_ssize_t)count);
    for (size_t i = 0; ids && i < count; i++) {
        PyObject *id = id_of(matches[i].tail);
        if (!id || PyList_SetItem(ids, (Py_ssize_t)i, id)) Py_CLEAR(ids);
    }
    return ids;
}

static PyObject *similarities_of(const Match *matches, size_t count) {
    Py_buffer view;
    PyObject *array = PyObject_CallFunction(new_array, "nO", (Py_ssize_t)count, float32);
    if (array && PyObject_GetBuffer(array, &view, PyBUF_WRITABLE)) Py_CLEAR(array);
    for (size_t i = 0; array && i < count; i++) ((float *)view.buf)[i] = matches[i].similarity;
    if (array) PyBuffer_Release(&view);
    return array;
}

/* A named tuple is a tuple. Its own constructor is Python. */
static PyObject *stats_of(const Search *search) {
    size_t counts[] = {search->buckets, search->entries, search->reranked};
    PyObject *stats = PyType_GenericAlloc((PyTypeObject *)stats_type, 3);
    for (Py_ssize_t i = 0; stats && i < 3; i++) {
        PyObject *count = PyLong_FromSize_t(counts[i]);
        if (!count || PyTuple_SetItem(stats, i, count)) Py_CLEAR(stats);
    }
    return stats;
}

PyObject *hits_of(const Search *search) {
    const Match *matches = search->matches.data;
    size_t count = search->matches.size / sizeof(Match);
    if (!require(hits_type, "use_result_types has not been called")) return NULL;
    PyObject *hits = PyType_GenericAlloc((PyTypeObject *)hits_type, 0);
    for (size_t i = 0; hits && i < FIELDS; i++) {
        PyObject *value = i == 0   ? ids_of(matches, count)
                          : i == 1 ? similarities_of(matches, count)
                          : i == 2 ? Py_NewRef(Py_None)
                          : i == 3 ? stats_of(search)
                                   : Py_NewRef(metrics[search->filters->metric]);
        if (!value || PyObject_SetAttr(hits, field_names[i], value)) Py_CLEAR(hits);
        Py_XDECREF(value);
    }
    return hits;
}

PyObject *answer_of(const Search *search) {
    size_t count = search->matches.size / sizeof(Match);
    uint8_t *row_ids;
    PyObject *hits = hits_of(search), *row_ids_object = hits ? new_bytes(8 * count, &row_ids) : NULL;
    for (size_t i = 0; row_ids_object && i < count; i++)
        store_u64(row_ids + 8 * i, ((Match *)search->matches.data)[i].row_id);
    return new_record(ANSWER, "NNNN", hits, row_ids_object, PyBool_FromLong(search->satisfied),
                      PyBool_FromLong(search->exhausted));
}
