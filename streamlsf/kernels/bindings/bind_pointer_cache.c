/* The PointerCache type. The caller promises that large values stay where they are for as long as it uses
 * them. */
#include "bindings/binding.h"

static PyObject *pointer_cache_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Py_ssize_t stable_size;
    if (!PyArg_ParseTuple(args, "n", &stable_size)) return NULL;
    PointerCacheObject *self = (PointerCacheObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    if (pointer_cache_open(&self->pointer_cache, (size_t)stable_size)) return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void pointer_cache_dealloc(PyObject *self) {
    pointer_cache_close(&((PointerCacheObject *)self)->pointer_cache);
    free_object(self);
}

static PyObject *pointer_cache_has_room(PyObject *self, PyObject *unused) {
    return PyBool_FromLong(has_room_for_copies(&((PointerCacheObject *)self)->pointer_cache));
}

static PyMethodDef methods[] = {{"has_room_for_copies", pointer_cache_has_room, METH_NOARGS, NULL}, {NULL}};

static PyType_Slot slots[] = {
    {Py_tp_methods, methods}, {Py_tp_new, pointer_cache_new}, {Py_tp_dealloc, pointer_cache_dealloc}, {0}};

PyType_Spec pointer_cache_spec = {"streamlsf.kernels._native.PointerCache", sizeof(PointerCacheObject), 0,
                                  Py_TPFLAGS_DEFAULT, slots};
