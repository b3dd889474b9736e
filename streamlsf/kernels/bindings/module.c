/* The extension module, and the choice of instruction set. */
#include "bindings/binding.h"

#include <math.h>

#include "metric.h"
#include "simd/paths.h"

const Ops *ops = &portable_ops;
PyObject *damaged_error, *filters_type, *bucket_cache_type, *pointer_cache_type, *rule_type, *segment_type,
    *selection_type, *block_group_type, *log_index_type, *prefetcher_type;

static PyObject *paths(PyObject *module, PyObject *unused) {
    const Ops *found[MAX_PATHS];
    size_t count = supported_paths(found);
    PyObject *names = PyList_New(0);
    for (size_t i = 0; names && i < count; i++)
        if (!append_new(names, PyUnicode_FromString(found[i]->name))) Py_CLEAR(names);
    return names;
}

static PyObject *use_path(PyObject *module, PyObject *args) {
    const char *name;
    const Ops *found[MAX_PATHS];
    if (!PyArg_ParseTuple(args, "s", &name)) return NULL;
    for (size_t i = supported_paths(found); i--;)
        if (!strcmp(found[i]->name, name)) {
            ops = found[i];
            Py_RETURN_NONE;
        }
    return PyErr_Format(PyExc_ValueError, "this CPU has no %s path", name);
}

/* Doubles hold the square of any float, so no finite vector overflows or vanishes. */
bool normalize_row(const float *vector, size_t dim, float *unit) {
    double energy = precise_dot(vector, vector, dim);
    if (!(energy > 0) || isinf(energy)) return false;
    /* What is of unit length already stays as it is, so that storing a stored vector changes nothing. */
    double inverse = fabs(energy - 1) < 2.5e-7 ? 1 : 1 / sqrt(energy);
    for (size_t i = 0; i < dim; i++) unit[i] = (float)(vector[i] * inverse);
    return true;
}

static PyObject *normalize(PyObject *module, PyObject *args) {
    PyObject *vectors, *result = NULL;
    Py_ssize_t dim;
    if (!PyArg_ParseTuple(args, "On", &vectors, &dim) || !require(dim > 0, "dim must be positive"))
        return NULL;
    Borrowed borrowed = {0};
    const float *rows;
    float *unit_vectors;
    size_t count, size = (size_t)dim;
    if (borrow_vectors(&borrowed, vectors, size, &rows, &count) &&
        (result = new_bytes(count * size * sizeof(float), &unit_vectors)))
        for (size_t row = 0; row < count; row++)
            if (!normalize_row(rows + row * size, size, unit_vectors + row * size)) {
                Py_DECREF(result);
                result = PyLong_FromSize_t(row);
                break;
            }
    release_borrowed(&borrowed);
    return result;
}

static PyMethodDef methods[] = {
    {"paths", paths, METH_NOARGS, NULL},
    {"use_path", use_path, METH_VARARGS, NULL},
    {"use_result_types", use_result_types, METH_VARARGS, NULL},
    {"with_counters", (PyCFunction)(void (*)(void))with_counters, METH_FASTCALL, NULL},
    {"journal_parts", journal_parts, METH_VARARGS, NULL},
    {"packed_rows", packed_rows, METH_VARARGS, NULL},
    {"plain_query", plain_query, METH_VARARGS, NULL},
    {"normalize", normalize, METH_VARARGS, NULL},
    {"plain_size", plain_size, METH_VARARGS, NULL},
    {"list_buckets", name_buckets, METH_VARARGS, NULL},
    {"pack_tiles", pack_filter_rows, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "streamlsf.kernels._native", NULL, -1,
                                        methods};

static PyObject *add_type(PyObject *module, PyType_Spec *spec) {
    PyObject *type = PyType_FromSpec(spec);
    return type && PyModule_AddType(module, (PyTypeObject *)type) == 0 ? type : NULL;
}

#define CONSTANT(name) {#name, name}

static bool add_constants(PyObject *module) {
    static const struct {
        const char *name;
        long value;
    } constants[] = {
        CONSTANT(LANES),
        CONSTANT(PADDING),
        CONSTANT(MAX_WIDTH),
        CONSTANT(MAX_ETA),
        CONSTANT(ROTATION_ROUNDS),
        CONSTANT(CHECKSUM_BYTES),
        CONSTANT(ROW_OVERHEAD),
        CONSTANT(BY_THRESHOLD),
        CONSTANT(BY_PROBABILITY),
        CONSTANT(BY_STOP_SCORE),
        CONSTANT(POINTER_VERSIONS),
        CONSTANT(BY_LISTING),
        CONSTANT(STOP_FEATURES),
        CONSTANT(MAX_NESTING),
        CONSTANT(DATE_TYPE),
        CONSTANT(DATETIME_TYPE),
        CONSTANT(ORDERED_STRING_BYTES),
        CONSTANT(MAX_SEGMENT_ROWS),
        CONSTANT(ALL_OF),
        CONSTANT(ANY_OF),
        CONSTANT(EQUALS),
        CONSTANT(ABOVE),
        CONSTANT(AT_LEAST),
        CONSTANT(BELOW),
        CONSTANT(AT_MOST),
        CONSTANT(EXISTS),
    };
    for (size_t i = 0; i < sizeof constants / sizeof *constants; i++)
        if (PyModule_AddIntConstant(module, constants[i].name, constants[i].value)) return false;
    PyObject *step = PyFloat_FromDouble(FINE_STEP);
    bool added = PyModule_AddObjectRef(module, "FINE_STEP", step) == 0;
    Py_XDECREF(step);
    return added;
}

PyMODINIT_FUNC PyInit__native(void) {
    portable_init();
    probability_init_tables();
    PyObject *module = PyModule_Create(&definition);
    if (module && add_constants(module) && add_records(module) &&
        (rule_type = add_type(module, &rule_spec)) && PyModule_AddFunctions(module, storage_methods) == 0 &&
        (damaged_error = PyErr_NewException("streamlsf.kernels._native.DamagedError", NULL, NULL)) &&
        PyModule_AddObjectRef(module, "DamagedError", damaged_error) == 0 &&
        PyModule_AddFunctions(module, segment_methods) == 0 &&
        (segment_type = add_type(module, &segment_spec)) &&
        (selection_type = add_type(module, &selection_spec)) &&
        (block_group_type = add_type(module, &block_group_spec)) &&
        (log_index_type = add_type(module, &log_index_spec)) &&
        (prefetcher_type = add_type(module, &prefetcher_spec)) &&
        PyModule_AddFunctions(module, prefetch_methods) == 0 &&
        (filters_type = add_type(module, &filters_spec)) &&
        (pointer_cache_type = add_type(module, &pointer_cache_spec)) &&
        (bucket_cache_type = add_type(module, &bucket_cache_spec)) && add_type(module, &searcher_spec))
        return module;
    Py_XDECREF(module);
    return NULL;
}
