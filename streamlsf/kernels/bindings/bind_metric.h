/* Metrics, as Python names them. */
#ifndef STREAMLSF_BIND_METRIC_H
#define STREAMLSF_BIND_METRIC_H

#include "bindings/binding.h"

extern const char *const metric_names[3];
/* A converter for PyArg_ParseTuple's "O&". */
int read_metric(PyObject *name, void *metric);
PyObject *first_too_long(PyObject *module, PyObject *args);
PyObject *pair_similarities(PyObject *module, PyObject *args);

#endif
