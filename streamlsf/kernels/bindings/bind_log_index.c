/* The LogIndex type. The GIL sees to it that one thread appends at a time. */
#include "bindings/binding.h"

static PyObject *log_index_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    unsigned long long start, name_stop;
    Py_ssize_t capacity;
    if (!PyArg_ParseTuple(args, "KnK", &start, &capacity, &name_stop) ||
        !require(capacity > 0 && capacity <= INT32_MAX && name_stop > 0, "a size is out of range"))
        return NULL;
    LogIndexObject *self = (LogIndexObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    if (log_index_open(&self->index, start, (size_t)capacity, name_stop)) return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void log_index_dealloc(PyObject *self) {
    log_index_close(&((LogIndexObject *)self)->index);
    free_object(self);
}

static uint64_t end_of(const LogIndex *index) { return index->start + index->count; }

/* Another thread may have added some of them already. */
static bool extend(LogIndex *index, uint64_t start, const uint8_t *names, uint64_t count) {
    uint64_t known = end_of(index) - start < count ? end_of(index) - start : count;
    return require(start <= end_of(index) && count - known <= index->capacity - index->count,
                   "the names leave a gap, or do not fit") &&
           succeeded(log_index_append(index, names + 8 * known, (size_t)(count - known)));
}

static PyObject *log_index_extend(PyObject *self, PyObject *args) {
    unsigned long long start;
    Py_buffer names;
    if (!PyArg_ParseTuple(args, "Ky*", &start, &names)) return NULL;
    bool added = extend(&((LogIndexObject *)self)->index, start, names.buf, (uint64_t)names.len / 8);
    PyBuffer_Release(&names);
    return added ? Py_NewRef(Py_None) : NULL;
}

static bool extend_by_chunk(LogIndex *index, PyObject *value, uint64_t start, uint64_t count) {
    Py_buffer view;
    if (!succeeded(value == Py_None ? DAMAGED : OK) || PyObject_GetBuffer(value, &view, PyBUF_SIMPLE))
        return false;
    Span bytes = {view.buf, (size_t)view.len};
    bool added =
        succeeded(bytes.size >= 8 * count + CHECKSUM_BYTES && has_valid_checksum(bytes) ? OK : DAMAGED) &&
        extend(index, start, bytes.data, count);
    PyBuffer_Release(&view);
    return added;
}

/* What `ChunkedLog.read_bytes` and `extend` would do, in a third of their time after a commit. */
static PyObject *log_index_read_chunks(PyObject *self, PyObject *args) {
    LogIndex *index = &((LogIndexObject *)self)->index;
    PyObject *txn, *prefix;
    unsigned long long chunk_rows, stop;
    bool going = PyArg_ParseTuple(args, "OSKK", &txn, &prefix, &chunk_rows, &stop) &&
                 require(chunk_rows > 0 && chunk_rows <= UINT32_MAX, "chunk_rows is out of range");
    while (going && end_of(index) < stop) {
        uint64_t chunk = end_of(index) / chunk_rows, start = chunk * chunk_rows;
        PyObject *key = key_of(prefix, chunk), *value = key ? call_method(txn, TXN_GET, key) : NULL;
        going = value &&
                extend_by_chunk(index, value, start, stop - start < chunk_rows ? stop - start : chunk_rows);
        Py_XDECREF(key);
        Py_XDECREF(value);
    }
    return going ? PyLong_FromUnsignedLongLong(end_of(index)) : NULL;
}

static PyObject *log_index_end(PyObject *self, PyObject *unused) {
    return PyLong_FromUnsignedLongLong(end_of(&((LogIndexObject *)self)->index));
}

static PyMethodDef methods[] = {{"extend", log_index_extend, METH_VARARGS, NULL},
                                {"read_chunks", log_index_read_chunks, METH_VARARGS, NULL},
                                {"end", log_index_end, METH_NOARGS, NULL},
                                {NULL}};

static PyType_Slot slots[] = {
    {Py_tp_new, log_index_new}, {Py_tp_dealloc, log_index_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec log_index_spec = {"streamlsf.kernels._native.LogIndex", sizeof(LogIndexObject), 0,
                              Py_TPFLAGS_DEFAULT, slots};
