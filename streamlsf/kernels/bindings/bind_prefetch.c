/* The Prefetcher type, and the places of values in the data file. */
#include "bindings/binding.h"

static PyObject *prefetcher_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    const char *path;
    int is_cold;
    PyObject *prefixes[TABLES];
    if (!PyArg_ParseTuple(args, "ySSSSp", &path, prefixes + TABLE_BUCKETS, prefixes + TABLE_CHUNKS,
                          prefixes + TABLE_BLOCKS, prefixes + TABLE_SEGMENTS, &is_cold))
        return NULL;
    for (size_t table = 0; table < TABLES; table++)
        if (!require(PyBytes_Size(prefixes[table]) <= LONGEST_PREFIX, "a prefix is too long")) return NULL;
    PrefetcherObject *self = (PrefetcherObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->arguments = Py_NewRef(args);
    self->prefetcher.path = path;
    self->prefetcher.is_cold = is_cold;
    for (size_t table = 0; table < TABLES; table++)
        self->prefetcher.prefixes[table] =
            (Span){(const uint8_t *)PyBytes_AsString(prefixes[table]), (size_t)PyBytes_Size(prefixes[table])};
    return (PyObject *)self;
}

static void prefetcher_dealloc(PyObject *object) {
    PrefetcherObject *self = (PrefetcherObject *)object;
    free((void *)self->prefetcher.recent);
    Py_DECREF(self->arguments);
    free_object(object);
}

static PyType_Slot slots[] = {{Py_tp_new, prefetcher_new}, {Py_tp_dealloc, prefetcher_dealloc}, {0}};

PyType_Spec prefetcher_spec = {"streamlsf.kernels._native.Prefetcher", sizeof(PrefetcherObject), 0,
                               Py_TPFLAGS_DEFAULT, slots};

static PyObject *value_places(PyObject *module, PyObject *args) {
    int descriptor;
    const char *first;
    Py_ssize_t size, prefix_size, most;
    if (!PyArg_ParseTuple(args, "iy#nn", &descriptor, &first, &size, &prefix_size, &most)) return NULL;
    KeyRange keys = {{(const uint8_t *)first, (size_t)size}, (size_t)prefix_size, (size_t)most};
    TreeReader tree;
    Buffer places = {0};
    PyThreadState *released = PyEval_SaveThread();
    if (tree_reader_open(&tree, descriptor)) find_places(&tree, keys, &places);
    tree_reader_close(&tree);
    PyEval_RestoreThread(released);
    return bytes_from(&places);
}

PyMethodDef prefetch_methods[] = {{"value_places", value_places, METH_VARARGS, NULL}, {NULL}};
