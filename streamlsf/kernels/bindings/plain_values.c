/* The quick check that lets most metadata skip `storable` of metadata.py, which converts the rest. */
#include "bindings/binding.h"

typedef struct {
    PyObject *other_types;
    Py_ssize_t room;
} Allowance;

static bool fits_64_bits(PyObject *integer) {
    int overflow;
    PyLong_AsLongLongAndOverflow(integer, &overflow);
    return !overflow;
}

static bool is_plain_string(Allowance *allowance, PyObject *value) {
    Py_ssize_t size;
    if (!PyUnicode_CheckExact(value)) return false;
    if (PyUnicode_AsUTF8AndSize(value, &size)) return (allowance->room -= size + 1) >= 0;
    PyErr_Clear();
    return false;
}

static bool check(Allowance *allowance, PyObject *value, size_t depth) {
    if (PyUnicode_Check(value)) return is_plain_string(allowance, value);
    if (--allowance->room < 0) return false;
    if (value == Py_None || PyBool_Check(value) || PyFloat_CheckExact(value)) return true;
    if (PyLong_CheckExact(value)) return fits_64_bits(value);
    if (PyBytes_CheckExact(value)) return (allowance->room -= PyBytes_Size(value)) >= 0;
    bool plain = depth < MAX_NESTING;
    if (PyList_CheckExact(value)) {
        for (Py_ssize_t i = 0; plain && i < PyList_Size(value); i++)
            plain = check(allowance, PyList_GetItem(value, i), depth + 1);
        return plain;
    }
    if (PyDict_CheckExact(value)) {
        PyObject *key, *inner;
        for (Py_ssize_t at = 0; plain && PyDict_Next(value, &at, &key, &inner);)
            plain = is_plain_string(allowance, key) && check(allowance, inner, depth + 1);
        return plain;
    }
    for (Py_ssize_t i = 0; i < PyTuple_Size(allowance->other_types); i++)
        if (PyTuple_GetItem(allowance->other_types, i) == (PyObject *)Py_TYPE(value)) return true;
    return false;
}

PyObject *is_plain(PyObject *module, PyObject *args) {
    PyObject *value;
    Allowance allowance;
    if (!PyArg_ParseTuple(args, "OnO!", &value, &allowance.room, &PyTuple_Type, &allowance.other_types))
        return NULL;
    return PyBool_FromLong(check(&allowance, value, 0));
}

PyObject *plain_size(PyObject *module, PyObject *args) {
    PyObject *value;
    Allowance allowance;
    Py_ssize_t room, depth;
    if (!PyArg_ParseTuple(args, "OnO!n", &value, &room, &PyTuple_Type, &allowance.other_types, &depth))
        return NULL;
    allowance.room = room;
    if (!check(&allowance, value, (size_t)depth) && allowance.room >= 0) Py_RETURN_NONE;
    return PyLong_FromSsize_t(room - allowance.room);
}
