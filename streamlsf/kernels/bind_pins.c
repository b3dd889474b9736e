/* The Pins type. The caller promises that large values stay where they are for as long as it uses them. */
#include "binding.h"

static PyObject *pins_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Py_ssize_t borrowed_from;
    if (!PyArg_ParseTuple(args, "n", &borrowed_from)) return NULL;
    PinsObject *self = (PinsObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->pins = (Pins){calloc(PIN_SLOTS, sizeof *self->pins.slots), (size_t)borrowed_from};
    if (self->pins.slots) return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void pins_dealloc(PyObject *self) {
    free((void *)((PinsObject *)self)->pins.slots);
    free_object(self);
}

static PyType_Slot slots[] = {{Py_tp_new, pins_new}, {Py_tp_dealloc, pins_dealloc}, {0}};

PyType_Spec pins_spec = {"streamlsf.kernels._native.Pins", sizeof(PinsObject), 0, Py_TPFLAGS_DEFAULT, slots};
