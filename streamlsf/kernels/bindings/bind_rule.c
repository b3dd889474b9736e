/* The Rule type: when a query stops probing. */
#include "bindings/binding.h"

static PyObject *rule_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    static char *names[] = {"kind",        "level",     "margin",           "max_buckets",
                            "patience",    "tolerance", "update_threshold", "min_passes",
                            "max_passes",  "items",     "max_entries",      "radius",
                            "range_level", "copies",    "least_confidence", "max_candidates",
                            NULL};
    Rule rule = {.items = 1, .copies = 1, .least_confidence = -INFINITY};
    Py_ssize_t max_buckets, min_passes = 0, max_passes = 0, max_entries = PY_SSIZE_T_MAX,
                            max_candidates = PY_SSIZE_T_MAX;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "iffn|fffnnfnffffn", names, &rule.kind, &rule.level,
                                     &rule.margin, &max_buckets, &rule.patience, &rule.tolerance,
                                     &rule.bounds.threshold, &min_passes, &max_passes, &rule.items,
                                     &max_entries, &rule.radius, &rule.range_level, &rule.copies,
                                     &rule.least_confidence, &max_candidates) ||
        !require(rule.kind >= 0 && rule.kind < RULE_KINDS, "unknown kind of rule"))
        return NULL;
    rule.max_buckets = (size_t)max_buckets;
    rule.max_entries = (size_t)max_entries;
    rule.max_candidates = (size_t)max_candidates;
    rule.bounds.min_passes = (size_t)min_passes;
    rule.bounds.max_passes = (size_t)max_passes;
    RuleObject *self = (RuleObject *)PyType_GenericAlloc(type, 0);
    if (self) self->rule = rule;
    return (PyObject *)self;
}

static PyType_Slot slots[] = {{Py_tp_new, rule_new}, {Py_tp_dealloc, free_object}, {0}};

PyType_Spec rule_spec = {"streamlsf.kernels._native.Rule", sizeof(RuleObject), 0, Py_TPFLAGS_DEFAULT, slots};
