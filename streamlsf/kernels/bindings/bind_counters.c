/* Decodes the record of storage/state_counters.py. Every reader does that after every commit, when the CPU's
   caches are cold, and in Python it would then take half as long as a search. */
#include "bindings/binding.h"

static PyObject *refuse_layout(void) { return PyErr_Format(PyExc_LookupError, "these are other counters"); }

static PyObject *scalar_of(Value value) {
    double real;
    memcpy(&real, &value.number, sizeof real);
    switch (value.kind) {
        case NIL:
            return Py_NewRef(Py_None);
        case UNSIGNED:
            return PyLong_FromUnsignedLongLong(value.number);
        case NEGATIVE:
            return PyLong_FromLongLong((long long)value.number);
        case REAL:
            return PyFloat_FromDouble(real);
        case BINARY:
            return PyBytes_FromStringAndSize((const char *)value.bytes.data, (Py_ssize_t)value.bytes.size);
        default:
            return refuse_layout();
    }
}

static PyObject *named_tuple(Span *packed, uint64_t count, PyObject *type) {
    PyObject *values = count <= packed->size ? PyTuple_New((Py_ssize_t)count) : refuse_layout();
    for (Py_ssize_t i = 0; values && i < (Py_ssize_t)count; i++) {
        Value value;
        PyObject *item = read_value(packed, &value) ? scalar_of(value) : refuse_layout();
        if (!item || PyTuple_SetItem(values, i, item)) Py_CLEAR(values);
    }
    return values ? new_without_constructor(&PyTuple_Type, type, Py_BuildValue("(N)", values)) : NULL;
}

static PyObject *with_fields(PyObject *old, Span *packed, uint64_t count, PyObject *layout);

/* `kind` is None for a plain value, the type of a named tuple, or the layout of an object. */
static PyObject *next_field(PyObject *fields, PyObject *name, PyObject *kind, Span *packed) {
    Value value;
    if (!read_value(packed, &value)) return refuse_layout();
    if (value.kind != ARRAY) return scalar_of(value);
    if (PyType_Check(kind)) return named_tuple(packed, value.number, kind);
    PyObject *old = PyTuple_Check(kind) ? PyDict_GetItem(fields, name) : NULL;
    return old && old != Py_None ? with_fields(old, packed, value.number, kind) : refuse_layout();
}

/* A layout has each field's name and kind, in one flat tuple. */
static PyObject *with_fields(PyObject *old, Span *packed, uint64_t count, PyObject *layout) {
    if (2 * count != (uint64_t)PyTuple_Size(layout)) return refuse_layout();
    PyObject *own = PyObject_GenericGetDict(old, NULL), *fields = own ? PyDict_Copy(own) : NULL;
    Py_XDECREF(own);
    for (Py_ssize_t i = 0; fields && i < (Py_ssize_t)count; i++) {
        PyObject *name = PyTuple_GetItem(layout, 2 * i);
        PyObject *value = next_field(fields, name, PyTuple_GetItem(layout, 2 * i + 1), packed);
        if (!value || PyDict_SetItem(fields, name, value)) Py_CLEAR(fields);
        Py_XDECREF(value);
    }
    PyObject *made =
        fields ? new_without_constructor(&PyBaseObject_Type, (PyObject *)Py_TYPE(old), PyTuple_New(0)) : NULL;
    if (made && PyObject_GenericSetDict(made, fields, NULL)) Py_CLEAR(made);
    Py_XDECREF(fields);
    return made;
}

PyObject *with_counters(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    Py_buffer stored;
    if (!require(count == 4 && PyTuple_Check(args[3]), "expected an object, a record, a seed and a layout"))
        return NULL;
    uint32_t seed = (uint32_t)PyLong_AsUnsignedLong(args[2]);
    if (PyErr_Occurred() || PyObject_GetBuffer(args[1], &stored, PyBUF_SIMPLE)) return NULL;
    Span packed = {stored.buf, (size_t)stored.len - CHECKSUM_BYTES};
    Value top;
    PyObject *result = NULL;
    if (stored.len < CHECKSUM_BYTES ||
        ops->crc32c(seed, packed.data, packed.size) != load_u32(packed.data + packed.size))
        PyErr_SetString(damaged_error, "the state's counters are missing, or fail their checksum");
    else if (read_value(&packed, &top) && top.kind == ARRAY)
        result = with_fields(args[0], &packed, top.number, args[3]);
    else
        refuse_layout();
    PyBuffer_Release(&stored);
    return result;
}
