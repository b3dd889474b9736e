/* The BlockGroup type, and the exact scan of a list of them. Like the bucket cache, a group points to the
   values that stay where they are, and copies the smaller ones. */
#include "bindings/bind_metric.h"
#include "search/disk_watch.h"
#include "search/exact_scan.h"

typedef struct {
    PyObject_HEAD BlockGroup group;
    size_t stable_size;
} BlockGroupObject;

static Status check_rows(BlockGroup *group) {
    Buffer rows = {0};
    Status status = OK;
    for (size_t i = 0; i < group->count && !status; i++)
        status = block_select(group->blocks[i], (Sorted){0}, false, 0, &rows);
    group->intact = !status;
    for (size_t i = 0; group->intact && i < rows.size / sizeof(Row); i++)
        group->intact = row_is_intact((Row *)rows.data + i);
    free(rows.data);
    return status == DAMAGED ? OK : status;
}

static bool hold_blocks(BlockGroupObject *self, Borrowed *borrowed, PyObject *blocks) {
    BlockGroup *group = &self->group;
    if (!(group->blocks = calloc((size_t)PyList_Size(blocks) + 1, sizeof(Span)))) return succeeded(NO_MEMORY);
    for (Py_ssize_t i = 0; i < PyList_Size(blocks); i++) {
        Span block;
        if (!borrow_span(borrowed, PyList_GetItem(blocks, i), &block)) return false;
        if (block.size < self->stable_size) {
            uint8_t *copy = malloc(block.size + 1);
            if (!copy) return succeeded(NO_MEMORY);
            block.data = memcpy(copy, block.data, block.size);
        }
        group->blocks[group->count++] = block;
    }
    return succeeded(check_rows(group));
}

static PyObject *block_group_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    PyObject *blocks;
    Py_ssize_t stable_size;
    if (!PyArg_ParseTuple(args, "O!n", &PyList_Type, &blocks, &stable_size)) return NULL;
    BlockGroupObject *self = (BlockGroupObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    Borrowed borrowed = {0};
    self->stable_size = (size_t)stable_size;
    if (!hold_blocks(self, &borrowed, blocks)) Py_CLEAR(self);
    release_borrowed(&borrowed);
    return (PyObject *)self;
}

static void block_group_dealloc(PyObject *object) {
    BlockGroupObject *self = (BlockGroupObject *)object;
    for (size_t i = 0; i < self->group.count; i++)
        if (self->group.blocks[i].size < self->stable_size) free((void *)self->group.blocks[i].data);
    free(self->group.blocks);
    free_object(object);
}

static PyObject *block_group_check(PyObject *object, PyObject *blocks) {
    BlockGroupObject *self = (BlockGroupObject *)object;
    return succeeded(compare_with_buffers(self->group.blocks, self->group.count, self->stable_size, blocks))
               ? Py_NewRef(Py_None)
               : NULL;
}

static PyMethodDef methods[] = {{"check", block_group_check, METH_O, NULL}, {NULL}};

static PyType_Slot slots[] = {
    {Py_tp_new, block_group_new}, {Py_tp_dealloc, block_group_dealloc}, {Py_tp_methods, methods}, {0}};

PyType_Spec block_group_spec = {"streamlsf.kernels._native.BlockGroup", sizeof(BlockGroupObject), 0,
                                Py_TPFLAGS_DEFAULT, slots};

enum { READ_AHEAD_GROUPS = 2 };

static void read_group_ahead(const BlockGroupObject *self) {
    for (size_t i = 0; i < self->group.count; i++)
        if (self->group.blocks[i].size >= self->stable_size) disk_read_ahead(self->group.blocks[i]);
}

/* Goes on from `at` for a fraction of a second, so that Ctrl-C gets its turn. */
static Status scan_some(ExactScan *scan, BlockGroupObject *const *groups, size_t count, size_t *at,
                        DiskWatch *watch) {
    size_t enough = scan->scored + ((size_t)1 << 31) / (scan->dim * (scan->count + 8));
    Status status = OK;
    for (; *at < count && scan->scored <= enough && !status; ++*at) {
        for (size_t i = *at; disk_is_cold(watch) && i < count && i < *at + READ_AHEAD_GROUPS; i++)
            read_group_ahead(groups[i]);
        status = exact_scan_group(scan, &groups[*at]->group);
    }
    return status;
}

static bool scan_groups(ExactScan *scan, PyObject *tuple) {
    size_t count = (size_t)PyTuple_Size(tuple);
    BlockGroupObject **groups = malloc((count + 1) * sizeof *groups);
    bool going = succeeded(groups ? exact_open(scan) : NO_MEMORY);
    for (size_t i = 0; going && i < count; i++) {
        groups[i] = (BlockGroupObject *)PyTuple_GetItem(tuple, (Py_ssize_t)i);
        going = require(Py_TYPE((PyObject *)groups[i]) == (PyTypeObject *)block_group_type,
                        "expected block groups");
    }
    DiskWatch watch = disk_watch(false);
    for (size_t at = 0; going && at < count;) {
        PyThreadState *released = PyEval_SaveThread();
        Status status = scan_some(scan, groups, count, &at, &watch);
        PyEval_RestoreThread(released);
        going = succeeded(status) && !PyErr_CheckSignals();
    }
    free(groups);
    return going;
}

static PyObject *describe_neighbours(Buffer *matches, size_t k) {
    keep_best_matches(matches, k);
    size_t count = matches->size / sizeof(Match);
    uint8_t *row_ids, *similarities;
    PyObject *result =
        new_record(NEIGHBOURS, "NN", new_bytes(8 * count, &row_ids), new_bytes(4 * count, &similarities));
    for (size_t i = 0; result && i < count; i++) {
        store_u64(row_ids + 8 * i, ((Match *)matches->data)[i].row_id);
        store_f32(similarities + 4 * i, ((Match *)matches->data)[i].similarity);
    }
    return result;
}

PyObject *scan_exactly(PyObject *module, PyObject *args) {
    PyObject *groups, *row_ids, *queries, *found = NULL;
    Py_ssize_t dim, k;
    int inside, half;
    float floor;
    Metric metric = COSINE;
    if (!PyArg_ParseTuple(args, "O!OpOnpnf|O&", &PyTuple_Type, &groups, &row_ids, &inside, &queries, &dim,
                          &half, &k, &floor, read_metric, &metric) ||
        !require(dim > 0 && dim <= MAX_WIDTH && k > 0, "dim or k is out of range"))
        return NULL;
    ExactScan scan = {
        .dim = (size_t)dim, .k = (size_t)k, .floor = floor, .metric = metric, .half = half, .inside = inside};
    Borrowed borrowed = {0};
    if (borrow_sorted(&borrowed, row_ids, &scan.row_ids) &&
        borrow_vectors(&borrowed, queries, scan.dim, &scan.queries, &scan.count) &&
        require(scan.count, "there are no queries") && scan_groups(&scan, groups))
        found = PyList_New(0);
    for (size_t q = 0; found && q < scan.count; q++)
        if (!append_new(found, describe_neighbours(scan.matches + q, scan.k))) Py_CLEAR(found);
    exact_close(&scan);
    release_borrowed(&borrowed);
    return found;
}
