/* What the Python-facing files share. Only the stable ABI is used. */
#ifndef STREAMLSF_BINDING_H
#define STREAMLSF_BINDING_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>

#include "search.h"

/* Buffers held until the call ends or the object dies. */
typedef struct {
    Buffer views;
} Loans;

/* Borrows the object's bytes as a whole number of aligned `item`s, and counts them. */
bool borrow(Loans *, PyObject *, size_t item, const void **data, size_t *count);
bool borrow_span(Loans *, PyObject *, Span *);
bool borrow_sorted(Loans *, PyObject *, Sorted *);
/* Borrows rows of `dim` floats. */
bool borrow_vectors(Loans *, PyObject *, size_t dim, const float **data, size_t *count);
bool borrow_floats(Loans *, PyObject *, size_t expected, const float **data);
/* Borrows `count` ascending ends within 0 .. total. */
bool borrow_ends(Loans *, PyObject *, size_t total, const int64_t **ends, size_t *count);
void return_loans(Loans *);

/* Raises ValueError unless the condition holds. */
bool require(bool condition, const char *message);
/* Raises the status's error unless it is OK. */
bool succeeded(Status);
bool valid_eta(Py_ssize_t eta);
bool valid_width(Py_ssize_t width);

PyObject *new_bytes(size_t size, void *data_pointer);
/* Frees the buffer. */
PyObject *bytes_from(Buffer *);
/* Appends and lets go of the item, which may be NULL after an error. */
bool append_new(PyObject *list, PyObject *item);
void free_object(PyObject *);

typedef struct {
    PyObject_HEAD Filters filters;
    Loans loans;
} FiltersObject;

INLINE const Filters *filters_of(PyObject *self) { return &((FiltersObject *)self)->filters; }
PyObject *filters_gather(PyObject *self, PyObject *args);
PyObject *filters_needed_levels(PyObject *self, PyObject *args);

typedef struct {
    PyObject_HEAD Pins pins;
} PinsObject;

/* Remembers where checked pages lie. Reading takes no lock; filling needs the GIL. */
typedef struct ShelfObject ShelfObject;
size_t shelf_width(ShelfObject *);
const Spans *shelf_find(ShelfObject *, uint64_t name);
/* Checks and shelves a list of buffers. Once the shelf is full, `loose` gets the result to free. */
Status shelf_fill(ShelfObject *, uint64_t name, PyObject *buffers, Buffer *loose, const Spans **);

PyObject *name_buckets(PyObject *module, PyObject *args);

extern PyObject *damaged_error, *filters_type, *shelf_type, *pins_type;
extern PyType_Spec filters_spec, shelf_spec, pins_spec, searcher_spec;
extern PyMethodDef storage_methods[];

#endif
