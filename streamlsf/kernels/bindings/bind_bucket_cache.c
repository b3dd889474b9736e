/* The BucketCache type: a table from names to checked pages, shared by all queries on unchanged storage.

   Values of at least `stable_size` bytes are only pointed to: the caller promises that they stay where
   they are for as long as it uses the bucket cache. Smaller ones are copied. */
#include <stdatomic.h>

#include "bindings/binding.h"

struct BucketCacheObject {
    PyObject_HEAD BucketTable table;
    size_t room, bytes_left, stable_size;
    size_t width;
};

size_t bucket_cache_width(BucketCacheObject *bucket_cache) { return bucket_cache->width; }

const BucketTable *bucket_cache_table(BucketCacheObject *bucket_cache) { return &bucket_cache->table; }

static Status check_values(BucketCacheObject *bucket_cache, PyObject *buffers, Borrowed *borrowed,
                           Buffer *values, size_t *copied) {
    if (!require(PyList_Check(buffers), "a fetch must return a list")) return CALLBACK_FAILED;
    for (Py_ssize_t i = 0; i < PyList_Size(buffers); i++) {
        Page page;
        Span *value = buffer_extend(values, sizeof *value);
        if (!value) return NO_MEMORY;
        if (!borrow_span(borrowed, PyList_GetItem(buffers, i), value)) return CALLBACK_FAILED;
        if (!page_open(*value, bucket_cache->width, &page)) return DAMAGED;
        *copied += value->size < bucket_cache->stable_size ? value->size : 0;
    }
    return OK;
}

static Spans *copy_values(BucketCacheObject *bucket_cache, const Buffer *values, size_t size) {
    Spans *spans = malloc(size);
    if (!spans) return NULL;
    spans->count = values->size / sizeof(Span);
    uint8_t *copy = (uint8_t *)(spans->spans + spans->count);
    for (size_t i = 0; i < spans->count; i++) {
        Span value = spans->spans[i] = ((const Span *)values->data)[i];
        if (value.size >= bucket_cache->stable_size) continue;
        spans->spans[i].data = memcpy(copy, value.data, value.size);
        copy += value.size;
    }
    return spans;
}

static Status keep(BucketCacheObject *bucket_cache, uint64_t name, Spans *spans, size_t size, Buffer *loose) {
    Spans *present;
    BucketSlot *slot = bucket_slot(&bucket_cache->table, name, &present);
    if (size > bucket_cache->bytes_left) bucket_cache->room = 0;
    if (!present && bucket_cache->room) {
        bucket_cache->room--;
        bucket_cache->bytes_left -= size;
        slot->name = name;
        atomic_store_explicit(&slot->spans, spans, memory_order_release);
        return OK;
    }
    Spans **owned = buffer_extend(loose, sizeof *owned);
    if (owned)
        *owned = spans;
    else
        free(spans);
    return owned ? OK : NO_MEMORY;
}

Status bucket_cache_fill(BucketCacheObject *bucket_cache, uint64_t name, PyObject *buffers, Buffer *loose,
                         const Spans **result) {
    Borrowed borrowed = {0};
    Buffer values = {0};
    size_t size = sizeof(Spans);
    Status status = check_values(bucket_cache, buffers, &borrowed, &values, &size);
    if (!status) {
        Spans *spans = copy_values(bucket_cache, &values, size + values.size);
        *result = spans;
        status = spans ? keep(bucket_cache, name, spans, size + values.size, loose) : NO_MEMORY;
    }
    free(values.data);
    release_borrowed(&borrowed);
    return status;
}

static PyObject *bucket_cache_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Py_ssize_t room, bytes, stable_size, width;
    if (!PyArg_ParseTuple(args, "nnnn", &room, &bytes, &stable_size, &width) || !valid_width(width) ||
        !require(room > 0 && room <= 1 << 24 && bytes >= 0 && stable_size >= 0, "a size is out of range"))
        return NULL;
    BucketCacheObject *self = (BucketCacheObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->room = (size_t)room;
    self->bytes_left = (size_t)bytes;
    self->stable_size = (size_t)stable_size;
    self->width = (size_t)width;
    while (self->table.mask < self->room + self->room / 2) self->table.mask = 2 * self->table.mask + 1;
    if ((self->table.slots = calloc(self->table.mask + 1, sizeof(BucketSlot)))) return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void bucket_cache_dealloc(PyObject *object) {
    BucketCacheObject *self = (BucketCacheObject *)object;
    for (size_t i = 0; self->table.slots && i <= self->table.mask; i++) free(self->table.slots[i].spans);
    free(self->table.slots);
    free_object(object);
}

static PyObject *bucket_cache_is_full(PyObject *self, PyObject *unused) {
    return PyBool_FromLong(!((BucketCacheObject *)self)->room);
}

static PyMethodDef methods[] = {{"is_full", bucket_cache_is_full, METH_NOARGS, NULL}, {NULL}};

static PyType_Slot slots[] = {
    {Py_tp_new, bucket_cache_new}, {Py_tp_dealloc, bucket_cache_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec bucket_cache_spec = {"streamlsf.kernels._native.BucketCache", sizeof(BucketCacheObject), 0,
                                 Py_TPFLAGS_DEFAULT, slots};
