#include "bindings/binding.h"

bool require(bool condition, const char *message) {
    if (!condition) PyErr_SetString(PyExc_ValueError, message);
    return condition;
}

bool succeeded(Status status) {
    if (status == NO_MEMORY) PyErr_NoMemory();
    if (status == DAMAGED)
        PyErr_SetString(damaged_error, "a stored value fails its checksum or is malformed");
    if (status == STALE)
        PyErr_SetString(PyExc_AssertionError, "a cached pointer differs from a fresh lookup");
    return status == OK;
}

bool valid_eta(Py_ssize_t eta) { return require(eta > 0 && eta <= MAX_ETA, "eta is out of range"); }

bool valid_width(Py_ssize_t width) {
    return require(width > 0 && width <= MAX_WIDTH && width % PADDING == 0,
                   "the width is not a padded dimension");
}

bool borrow(Borrowed *borrowed, PyObject *object, size_t item, const void **data, size_t *count) {
    Py_buffer *view = buffer_extend(&borrowed->views, sizeof *view);
    if (!view) return succeeded(NO_MEMORY);
    if (PyObject_GetBuffer(object, view, PyBUF_SIMPLE) < 0) {
        borrowed->views.size -= sizeof *view;
        return false;
    }
    *data = view->buf;
    *count = (size_t)view->len / item;
    return require((size_t)view->len % item == 0 && (!view->len || (uintptr_t)view->buf % item == 0),
                   "a buffer is cut short or misaligned");
}

bool borrow_span(Borrowed *borrowed, PyObject *object, Span *span) {
    return borrow(borrowed, object, 1, (const void **)&span->data, &span->size);
}

bool borrow_sorted(Borrowed *borrowed, PyObject *object, Sorted *sorted) {
    return borrow(borrowed, object, 8, (const void **)&sorted->values, &sorted->count);
}

bool borrow_runs(Borrowed *borrowed, PyObject *list, SortedRuns *set) {
    bool going = require(PyList_Size(list) <= MAX_RUNS, "too many runs");
    for (set->count = 0; going && set->count < (size_t)PyList_Size(list); set->count++)
        going = borrow_sorted(borrowed, PyList_GetItem(list, (Py_ssize_t)set->count), set->runs + set->count);
    return going;
}

bool borrow_vectors(Borrowed *borrowed, PyObject *object, size_t dim, const float **data, size_t *count) {
    size_t floats;
    if (!borrow(borrowed, object, sizeof(float), (const void **)data, &floats)) return false;
    *count = floats / dim;
    return require(floats % dim == 0, "the vectors are not of the index's dimension");
}

bool borrow_floats(Borrowed *borrowed, PyObject *object, size_t expected, const float **data) {
    size_t count;
    return borrow_vectors(borrowed, object, 1, data, &count) &&
           require(count == expected, "an array is missized");
}

bool borrow_ends(Borrowed *borrowed, PyObject *object, size_t total, const int64_t **ends, size_t *count) {
    if (!borrow(borrowed, object, 8, (const void **)ends, count)) return false;
    bool ascending = true;
    for (size_t i = 0; i < *count; i++)
        ascending &= (*ends)[i] >= (i ? (*ends)[i - 1] : 0) && (uint64_t)(*ends)[i] <= total;
    return require(ascending, "the ends do not ascend within their buffer");
}

void release_borrowed(Borrowed *borrowed) {
    for (size_t i = 0; i < borrowed->views.size / sizeof(Py_buffer); i++)
        PyBuffer_Release((Py_buffer *)borrowed->views.data + i);
    free(borrowed->views.data);
}

Status compare_with_buffers(const Span *cached, size_t count, size_t stable_size, PyObject *list) {
    if (!require(PyList_Check(list), "expected a list")) return CALLBACK_FAILED;
    Borrowed borrowed = {0};
    Status status = (size_t)PyList_Size(list) == count ? OK : STALE;
    for (size_t i = 0; i < count && !status; i++) {
        Span fresh;
        if (!borrow_span(&borrowed, PyList_GetItem(list, (Py_ssize_t)i), &fresh))
            status = CALLBACK_FAILED;
        else if (fresh.size != cached[i].size || !is_same_value(cached[i].data, fresh, stable_size))
            status = STALE;
    }
    release_borrowed(&borrowed);
    return status;
}

PyObject *new_bytes(size_t size, void *data_pointer) {
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size);
    char *data = bytes ? PyBytes_AsString(bytes) : NULL;
    memcpy(data_pointer, &data, sizeof data);
    return bytes;
}

PyObject *bytes_from(Buffer *buffer) {
    PyObject *bytes =
        PyErr_Occurred() ? NULL : PyBytes_FromStringAndSize(buffer->data, (Py_ssize_t)buffer->size);
    free(buffer->data);
    return bytes;
}

bool append_new(PyObject *list, PyObject *item) {
    bool appended = item && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return appended;
}

void free_object(PyObject *object) {
    PyTypeObject *type = Py_TYPE(object);
    PyObject_Free(object);
    Py_DECREF(type);
}

PyObject *new_without_constructor(PyTypeObject *base, PyObject *type, PyObject *arguments) {
    newfunc make = (newfunc)PyType_GetSlot(base, Py_tp_new);
    PyObject *made = arguments ? make((PyTypeObject *)type, arguments, NULL) : NULL;
    Py_XDECREF(arguments);
    return made;
}

PyObject *call_method(PyObject *object, Method method, PyObject *argument) {
    static const char *const names[METHODS] = {"get", "set_range", "prev", "key", "value"};
    static PyObject *interned[METHODS];
    if (!interned[method] && !(interned[method] = PyUnicode_InternFromString(names[method]))) return NULL;
    return PyObject_CallMethodObjArgs(object, interned[method], argument, NULL);
}

PyObject *key_of(PyObject *prefix, uint64_t number) {
    size_t size = (size_t)PyBytes_Size(prefix);
    uint8_t *bytes;
    PyObject *key = new_bytes(size + 8, &bytes);
    if (!key) return NULL;
    memcpy(bytes, PyBytes_AsString(prefix), size);
    store_u64(bytes + size, __builtin_bswap64(number));
    return key;
}
