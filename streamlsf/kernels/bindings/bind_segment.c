/* Building segments, and the Segment type. Like the bucket cache, a Segment points to the stored pages that
   stay where they are. */
#include "bindings/binding.h"
#include "bindings/bind_metric.h"
#include "metadata/segment_builder.h"
#include "metadata/sign_codes.h"

/* The start of the SHA-256. */
static Status digest_with_gil(Span data, uint8_t out[DIGEST_BYTES]) {
    static PyObject *sha256, *digest_name;
    if (!sha256) {
        PyObject *hashlib = PyImport_ImportModule("hashlib");
        if (hashlib && (digest_name = PyUnicode_InternFromString("digest")))
            sha256 = PyObject_GetAttrString(hashlib, "sha256");
        Py_XDECREF(hashlib);
        if (!sha256) return CALLBACK_FAILED;
    }
    PyObject *hash = PyObject_CallFunction(sha256, "y#", data.data, (Py_ssize_t)data.size);
    PyObject *bytes = hash ? PyObject_CallMethodObjArgs(hash, digest_name, NULL) : NULL;
    if (bytes) memcpy(out, PyBytes_AsString(bytes), DIGEST_BYTES);
    Status status = bytes ? OK : CALLBACK_FAILED;
    Py_XDECREF(bytes);
    Py_XDECREF(hash);
    return status;
}

static Status digest(void *unused, Span data, uint8_t out[DIGEST_BYTES]) {
    PyGILState_STATE before = PyGILState_Ensure();
    Status status = digest_with_gil(data, out);
    PyGILState_Release(before);
    return status;
}

const Hasher python_hasher = {NULL, digest};

enum { VALUE_WEIGHT = 128 }; /* indexing a value takes about as long as reading so many bytes */

enum { RELEASING_ROWS = 256 }; /* for fewer, handing the GIL over costs more than it frees */

/* Adds rows until they weigh enough, and cuts `row_ids` to those. */
static Status add_rows(SegmentBuilder *builder, Sorted *row_ids, const Buffer *metadata, size_t row_weight,
                       size_t enough, size_t *weight) {
    const Row *described = metadata->data;
    size_t count = 0, at = 0, bytes = 0;
    for (*weight = 0; count < row_ids->count && (!count || *weight < enough); count++) {
        if (at < metadata->size / sizeof(Row) && described[at].row_id == row_ids->values[count]) {
            Status status = row_is_intact(described + at)
                                ? builder_add(builder, (uint32_t)count, described[at].payload)
                                : DAMAGED;
            if (status) return status;
            bytes += described[at++].payload.size;
        }
        *weight =
            (count + 1) * row_weight + bytes + builder->occurrences.size / sizeof(Occurrence) * VALUE_WEIGHT;
    }
    row_ids->count = count;
    return OK;
}

static bool borrow_paths(Borrowed *borrowed, PyObject *paths, SegmentBuilder *builder) {
    builder->path_count = (size_t)PyList_Size(paths);
    bool going = succeeded((builder->paths = calloc(builder->path_count + 1, sizeof(Span))) ? OK : NO_MEMORY);
    for (size_t i = 0; going && i < builder->path_count; i++)
        going = borrow_span(borrowed, PyList_GetItem(paths, (Py_ssize_t)i), builder->paths + i);
    return going;
}

static PyObject *build_segment(PyObject *module, PyObject *args, PyObject *keywords) {
    static char *names[] = {"row_ids",    "metadata_blocks", "paths",      "only_paths",
                            "row_weight", "enough_weight",   "with_codes", NULL};
    PyObject *row_ids_object, *blocks, *paths, *result = NULL;
    Py_ssize_t row_weight, enough;
    int only_paths, with_codes;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "OO!O!pnnp", names, &row_ids_object, &PyList_Type,
                                     &blocks, &PyList_Type, &paths, &only_paths, &row_weight, &enough,
                                     &with_codes))
        return NULL;
    SegmentBuilder builder = {python_hasher, .only_paths = only_paths};
    Borrowed borrowed = {0};
    Buffer metadata = {0}, out = {0};
    Sorted row_ids;
    size_t weight;
    if (borrow_sorted(&borrowed, row_ids_object, &row_ids) &&
        require(row_ids.count && row_ids.count <= MAX_SEGMENT_ROWS, "a segment cannot have that many rows") &&
        borrow_paths(&borrowed, paths, &builder) &&
        select_rows(&borrowed, blocks, row_ids, true, 0, &metadata)) {
        PyThreadState *released = row_ids.count >= RELEASING_ROWS ? PyEval_SaveThread() : NULL;
        Status status = add_rows(&builder, &row_ids, &metadata, (size_t)row_weight, (size_t)enough, &weight);
        bool coded = with_codes && builder.occurrences.size;
        if (!status) status = builder_write(&builder, row_ids, coded, &out);
        if (released) PyEval_RestoreThread(released);
        if (succeeded(status))
            result = new_record(BUILT_SEGMENT, "NnnN", bytes_from(&out), (Py_ssize_t)row_ids.count,
                                (Py_ssize_t)weight, PyBool_FromLong(coded));
        else
            free(out.data);
    }
    builder_free(&builder);
    free(builder.paths);
    free(metadata.data);
    release_borrowed(&borrowed);
    return result;
}

static PyObject *sign_codes(PyObject *module, PyObject *args) {
    PyObject *rotation, *row_ids_object, *blocks, *result = NULL;
    int half;
    Metric metric = COSINE;
    if (!PyArg_ParseTuple(args, "O!OO!p|O&", filters_type, &rotation, &row_ids_object, &PyList_Type, &blocks,
                          &half, read_metric, &metric))
        return NULL;
    const Filters *filters = filters_of(rotation);
    Borrowed borrowed = {0};
    Buffer records = {0};
    Sorted row_ids;
    uint8_t *codes;
    if (borrow_sorted(&borrowed, row_ids_object, &row_ids) &&
        select_rows(&borrowed, blocks, row_ids, true, filters->dim * (half ? 2 : 4), &records) &&
        succeeded(records.size / sizeof(Row) == row_ids.count ? OK : DAMAGED) &&
        (result = new_bytes(sign_codes_bytes(row_ids.count, filters->width), &codes))) {
        PyThreadState *released = PyEval_SaveThread();
        Status status = write_sign_codes(filters, records.data, row_ids.count, metric, half, codes);
        PyEval_RestoreThread(released);
        if (!succeeded(status)) Py_CLEAR(result);
    }
    free(records.data);
    release_borrowed(&borrowed);
    return result;
}

PyMethodDef segment_methods[] = {
    {"build_segment", (PyCFunction)(void (*)(void))build_segment, METH_VARARGS | METH_KEYWORDS, NULL},
    {"sign_codes", sign_codes, METH_VARARGS, NULL},
    {"is_plain", is_plain, METH_VARARGS, NULL},
    {NULL},
};

static PyObject *segment_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    static char *names[] = {"first",     "stop",        "rows", "number", "size",
                            "page_size", "stable_size", "data", NULL};
    unsigned long long first, stop, number = 0;
    Py_ssize_t rows, size = 0, page_size = 0, stable_size = 0;
    PyObject *data = NULL;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "KKn|$KnnnS", names, &first, &stop, &rows, &number,
                                     &size, &page_size, &stable_size, &data))
        return NULL;
    if (data) size = page_size = PyBytes_Size(data), stable_size = 0;
    bool sound = first < stop && rows > 0 && rows <= MAX_SEGMENT_ROWS && size > 0 && size <= UINT32_MAX &&
                 page_size > 0 && page_size <= UINT32_MAX && (data || page_size % 8 == 0);
    SegmentObject *self =
        succeeded(sound ? OK : DAMAGED) ? (SegmentObject *)PyType_GenericAlloc(type, 0) : NULL;
    if (!self) return NULL;
    Segment *segment = &self->segment;
    *segment =
        (Segment){number, first, stop, (size_t)rows, (size_t)size, (size_t)page_size, (size_t)stable_size};
    self->data = Py_XNewRef(data);
    if (!(segment->pages = calloc(segment_pages(segment), sizeof *segment->pages))) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    if (data) segment->pages[0] = (const uint8_t *)PyBytes_AsString(data);
    return (PyObject *)self;
}

static void segment_dealloc(PyObject *object) {
    segment_free(&((SegmentObject *)object)->segment);
    Py_XDECREF(((SegmentObject *)object)->data);
    free_object(object);
}

static PyType_Slot slots[] = {{Py_tp_new, segment_new}, {Py_tp_dealloc, segment_dealloc}, {0}};

PyType_Spec segment_spec = {"streamlsf.kernels._native.Segment", sizeof(SegmentObject), 0, Py_TPFLAGS_DEFAULT,
                            slots};
