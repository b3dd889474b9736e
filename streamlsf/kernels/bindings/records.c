/* The named records that functions return. _native.pyi gives their fields' types and meanings. */
#include "bindings/binding.h"

#define RECORD(name, ...)                                                     \
    {                                                                         \
        "streamlsf.kernels._native." name, NULL, (PyStructSequence_Field[]) { \
            __VA_ARGS__, { NULL }                                             \
        }                                                                     \
    }

static PyStructSequence_Desc descriptions[RECORD_KINDS] = {
    [ANSWER] = RECORD("Answer", {"hits"}, {"row_ids"}, {"satisfied"}, {"exhausted"}),
    [BUILT_SEGMENT] = RECORD("BuiltSegment", {"data"}, {"rows"}, {"weight"}, {"needs_codes"}),
    [ESTIMATE] = RECORD("Estimate", {"share"}, {"matches"}, {"uncoded"}),
    [NEIGHBOURS] = RECORD("Neighbours", {"row_ids"}, {"similarities"}),
    [PACKED_BLOCK] = RECORD("PackedBlock", {"last_row_id"}, {"data"}),
    [ROUTES] = RECORD("Routes", {"filters"}, {"ends"}, {"best_scores"}),
    [TRACE] = RECORD("Trace", {"checks"}, {"found"}),
    [UNPACKED_ROWS] = RECORD("UnpackedRows", {"row_ids"}, {"heads"}, {"tails"}, {"ends"}),
};

static PyTypeObject *types[RECORD_KINDS];

bool add_records(PyObject *module) {
    for (size_t kind = 0; kind < RECORD_KINDS; kind++) {
        PyStructSequence_Desc *description = descriptions + kind;
        while (description->fields[description->n_in_sequence].name) description->n_in_sequence++;
        if (!(types[kind] = PyStructSequence_NewType(description)) || PyModule_AddType(module, types[kind]))
            return false;
    }
    return true;
}

PyObject *new_record(RecordKind kind, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    PyObject *values = Py_VaBuildValue(format, arguments);
    va_end(arguments);
    PyObject *record = values ? PyStructSequence_New(types[kind]) : NULL;
    for (Py_ssize_t i = 0; record && i < descriptions[kind].n_in_sequence; i++)
        PyStructSequence_SetItem(record, i, Py_XNewRef(PyTuple_GetItem(values, i)));
    Py_XDECREF(values);
    return record;
}
