/* The BucketCache type: a table from names to checked pages, shared by all queries on one generation.

   Values of at least `stable_size` bytes are only pointed to: the caller promises that they stay where
   they are in every state that gives their bucket the same version. Smaller ones are copied. */
#include <stdatomic.h>

#include "bindings/binding.h"

struct BucketCacheObject {
    PyObject_HEAD BucketTable table;
    size_t room, bytes_left, stable_size;
    size_t width;
    /* Queries enter in one of two periods, by turns. What was replaced during a period is freed when that is
       over and its queries have left. */
    unsigned period;
    size_t queries[2];
    Spans *retired[2];
};

size_t bucket_cache_width(BucketCacheObject *bucket_cache) { return bucket_cache->width; }

const BucketTable *bucket_cache_table(BucketCacheObject *bucket_cache) { return &bucket_cache->table; }

static void free_retired(BucketCacheObject *bucket_cache, unsigned period) {
    for (Spans *spans; (spans = bucket_cache->retired[period]); free(spans)) {
        bucket_cache->retired[period] = spans->next_retired;
        bucket_cache->bytes_left += spans->bytes;
    }
}

unsigned bucket_cache_enter(BucketCacheObject *bucket_cache) {
    bucket_cache->queries[bucket_cache->period]++;
    return bucket_cache->period;
}

void bucket_cache_leave(BucketCacheObject *bucket_cache, unsigned ticket) {
    unsigned earlier = !bucket_cache->period;
    bucket_cache->queries[ticket]--;
    if (bucket_cache->queries[earlier]) return;
    free_retired(bucket_cache, earlier);
    if (bucket_cache->retired[bucket_cache->period]) bucket_cache->period = earlier;
}

static uint8_t *checksum_of(const Spans *spans, size_t page) {
    return (uint8_t *)(spans->spans + spans->count) + CHECKSUM_BYTES * page;
}

/* A merge rewrites only a bucket's last pages. */
static bool was_checked(const Spans *earlier, size_t page, Span value) {
    return earlier && page < earlier->count && earlier->spans[page].data == value.data &&
           earlier->spans[page].size == value.size &&
           !memcmp(checksum_of(earlier, page), value.data + value.size - CHECKSUM_BYTES, CHECKSUM_BYTES);
}

static Status check_values(BucketCacheObject *bucket_cache, const Spans *earlier, PyObject *buffers,
                           Borrowed *borrowed, Buffer *values, size_t *bytes) {
    if (!require(PyList_Check(buffers), "a fetch must return a list")) return CALLBACK_FAILED;
    for (Py_ssize_t i = 0; i < PyList_Size(buffers); i++) {
        Page page;
        Span *value = buffer_extend(values, sizeof *value);
        if (!value) return NO_MEMORY;
        if (!borrow_span(borrowed, PyList_GetItem(buffers, i), value)) return CALLBACK_FAILED;
        if (!was_checked(earlier, (size_t)i, *value) && !page_open(*value, bucket_cache->width, &page))
            return DAMAGED;
        *bytes +=
            sizeof *value + CHECKSUM_BYTES + (value->size < bucket_cache->stable_size ? value->size : 0);
    }
    return OK;
}

static Spans *copy_values(BucketCacheObject *bucket_cache, const Buffer *values, uint64_t version,
                          size_t bytes) {
    Spans *spans = malloc(bytes);
    if (!spans) return NULL;
    *spans = (Spans){NULL, version, bytes, values->size / sizeof(Span)};
    uint8_t *copy = checksum_of(spans, spans->count);
    for (size_t i = 0; i < spans->count; i++) {
        Span value = spans->spans[i] = ((const Span *)values->data)[i];
        memcpy(checksum_of(spans, i), value.data + value.size - CHECKSUM_BYTES, CHECKSUM_BYTES);
        if (value.size >= bucket_cache->stable_size) continue;
        spans->spans[i].data = memcpy(copy, value.data, value.size);
        copy += value.size;
    }
    return spans;
}

static Status keep(BucketCacheObject *bucket_cache, uint64_t name, Spans *spans, Buffer *loose) {
    Spans *present;
    BucketSlot *slot = bucket_slot(&bucket_cache->table, name, &present);
    if (spans->bytes > bucket_cache->bytes_left) bucket_cache->room = 0;
    if (!bucket_cache->room) {
        if (!buffer_append(loose, &spans, sizeof spans)) return OK;
        free(spans);
        return NO_MEMORY;
    }
    bucket_cache->bytes_left -= spans->bytes;
    if (present) {
        present->next_retired = bucket_cache->retired[bucket_cache->period];
        bucket_cache->retired[bucket_cache->period] = present;
    } else {
        bucket_cache->room--;
        slot->name = name;
    }
    atomic_store_explicit(&slot->spans, spans, memory_order_release);
    return OK;
}

Status bucket_cache_fill(BucketCacheObject *bucket_cache, uint64_t name, uint64_t version, PyObject *buffers,
                         Buffer *loose, const Spans **result) {
    Borrowed borrowed = {0};
    Buffer values = {0};
    size_t bytes = sizeof(Spans);
    Status status = check_values(bucket_cache, find_bucket(&bucket_cache->table, name), buffers, &borrowed,
                                 &values, &bytes);
    if (!status) {
        Spans *spans = copy_values(bucket_cache, &values, version, bytes);
        *result = spans;
        status = spans ? keep(bucket_cache, name, spans, loose) : NO_MEMORY;
    }
    free(values.data);
    release_borrowed(&borrowed);
    return status;
}

Status bucket_cache_compare(BucketCacheObject *bucket_cache, const Spans *cached, PyObject *buffers) {
    return compare_with_buffers(cached->spans, cached->count, bucket_cache->stable_size, buffers);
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
    free_retired(self, 0);
    free_retired(self, 1);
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
