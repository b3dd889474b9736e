/* The Shelf type: a table from names to checked pages, shared by all queries on unchanged storage.

   Values of at least `borrowed_from` bytes are only pointed to: the caller promises that they stay where
   they are for as long as it uses the shelf. Smaller ones are copied. Nothing is ever removed or moved,
   so threads read without a lock. */
#include <stdatomic.h>

#include "binding.h"

typedef struct {
    uint64_t name;
    _Atomic(Spans *) spans;
} Slot;

struct ShelfObject {
    PyObject_HEAD Slot *slots;
    size_t mask, room, bytes_left, borrowed_from;
    size_t width;
};

static Slot *slot_of(ShelfObject *shelf, uint64_t name, Spans **spans) {
    for (size_t at = scatter(name);; at++) {
        Slot *slot = shelf->slots + (at & shelf->mask);
        *spans = atomic_load_explicit(&slot->spans, memory_order_acquire);
        if (!*spans || slot->name == name) return slot;
    }
}

size_t shelf_width(ShelfObject *shelf) { return shelf->width; }

const Spans *shelf_find(ShelfObject *shelf, uint64_t name) {
    Spans *spans;
    slot_of(shelf, name, &spans);
    return spans;
}

static Status check_values(ShelfObject *shelf, PyObject *buffers, Loans *loans, Buffer *values,
                           size_t *copied) {
    if (!require(PyList_Check(buffers), "a fetch must return a list")) return CALLBACK_FAILED;
    for (Py_ssize_t i = 0; i < PyList_Size(buffers); i++) {
        Page page;
        Span *value = buffer_extend(values, sizeof *value);
        if (!value) return NO_MEMORY;
        if (!borrow_span(loans, PyList_GetItem(buffers, i), value)) return CALLBACK_FAILED;
        if (!page_open(*value, shelf->width, &page)) return DAMAGED;
        *copied += value->size < shelf->borrowed_from ? value->size : 0;
    }
    return OK;
}

static Spans *copy_values(ShelfObject *shelf, const Buffer *values, size_t size) {
    Spans *spans = malloc(size);
    if (!spans) return NULL;
    spans->count = values->size / sizeof(Span);
    uint8_t *copy = (uint8_t *)(spans->spans + spans->count);
    for (size_t i = 0; i < spans->count; i++) {
        Span value = spans->spans[i] = ((const Span *)values->data)[i];
        if (value.size >= shelf->borrowed_from) continue;
        spans->spans[i].data = memcpy(copy, value.data, value.size);
        copy += value.size;
    }
    return spans;
}

static Status keep(ShelfObject *shelf, uint64_t name, Spans *spans, size_t size, Buffer *loose) {
    Spans *present;
    Slot *slot = slot_of(shelf, name, &present);
    if (size > shelf->bytes_left) shelf->room = 0;
    if (!present && shelf->room) {
        shelf->room--;
        shelf->bytes_left -= size;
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

Status shelf_fill(ShelfObject *shelf, uint64_t name, PyObject *buffers, Buffer *loose, const Spans **result) {
    Loans loans = {0};
    Buffer values = {0};
    size_t size = sizeof(Spans);
    Status status = check_values(shelf, buffers, &loans, &values, &size);
    if (!status) {
        Spans *spans = copy_values(shelf, &values, size + values.size);
        *result = spans;
        status = spans ? keep(shelf, name, spans, size + values.size, loose) : NO_MEMORY;
    }
    free(values.data);
    return_loans(&loans);
    return status;
}

static PyObject *shelf_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Py_ssize_t room, bytes, borrowed_from, width;
    if (!PyArg_ParseTuple(args, "nnnn", &room, &bytes, &borrowed_from, &width) || !valid_width(width) ||
        !require(room > 0 && room <= 1 << 24 && bytes >= 0 && borrowed_from >= 0, "a size is out of range"))
        return NULL;
    ShelfObject *self = (ShelfObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->room = (size_t)room;
    self->bytes_left = (size_t)bytes;
    self->borrowed_from = (size_t)borrowed_from;
    self->width = (size_t)width;
    while (self->mask < self->room + self->room / 2) self->mask = 2 * self->mask + 1;
    if ((self->slots = calloc(self->mask + 1, sizeof(Slot)))) return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void shelf_dealloc(PyObject *object) {
    ShelfObject *self = (ShelfObject *)object;
    for (size_t i = 0; self->slots && i <= self->mask; i++) free(self->slots[i].spans);
    free(self->slots);
    free_object(object);
}

static PyObject *shelf_is_full(PyObject *self, PyObject *unused) {
    return PyBool_FromLong(!((ShelfObject *)self)->room);
}

static PyMethodDef methods[] = {{"is_full", shelf_is_full, METH_NOARGS, NULL}, {NULL}};

static PyType_Slot slots[] = {
    {Py_tp_new, shelf_new}, {Py_tp_dealloc, shelf_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec shelf_spec = {"streamlsf.kernels._native.Shelf", sizeof(ShelfObject), 0, Py_TPFLAGS_DEFAULT,
                          slots};
