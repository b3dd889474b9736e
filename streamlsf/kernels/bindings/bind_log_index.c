/* The LogIndex type. The GIL sees to it that one thread appends at a time. */
#include "bindings/binding.h"

static PyObject *log_index_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    unsigned long long start, name_stop;
    Py_ssize_t capacity, stable_size;
    if (!PyArg_ParseTuple(args, "KnKn", &start, &capacity, &name_stop, &stable_size) ||
        !require(capacity > 0 && capacity <= INT32_MAX && name_stop > 0, "a size is out of range"))
        return NULL;
    LogIndexObject *self = (LogIndexObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    if (log_index_open(&self->index, start, (size_t)capacity, name_stop, (size_t)stable_size))
        return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void log_index_dealloc(PyObject *self) {
    log_index_close(&((LogIndexObject *)self)->index);
    free_object(self);
}

/* Another thread may have added some of them already. */
static PyObject *log_index_extend(PyObject *self, PyObject *args) {
    LogIndex *index = &((LogIndexObject *)self)->index;
    unsigned long long start;
    Py_buffer names;
    if (!PyArg_ParseTuple(args, "Ky*", &start, &names)) return NULL;
    uint64_t end = index->start + index->count, count = (uint64_t)names.len / 8;
    uint64_t known = end - start < count ? end - start : count;
    bool added =
        require(start <= end && count - known <= index->capacity - index->count,
                "the names leave a gap, or do not fit") &&
        succeeded(log_index_append(index, (const uint8_t *)names.buf + 8 * known, (size_t)(count - known)));
    PyBuffer_Release(&names);
    return added ? Py_NewRef(Py_None) : NULL;
}

static PyObject *log_index_end(PyObject *self, PyObject *unused) {
    const LogIndex *index = &((LogIndexObject *)self)->index;
    return PyLong_FromUnsignedLongLong(index->start + index->count);
}

static PyMethodDef methods[] = {
    {"extend", log_index_extend, METH_VARARGS, NULL}, {"end", log_index_end, METH_NOARGS, NULL}, {NULL}};

static PyType_Slot slots[] = {
    {Py_tp_new, log_index_new}, {Py_tp_dealloc, log_index_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec log_index_spec = {"streamlsf.kernels._native.LogIndex", sizeof(LogIndexObject), 0,
                              Py_TPFLAGS_DEFAULT, slots};
