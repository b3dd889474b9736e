/* Functions on stored bytes: checksums, bucket pages and blocks of rows. */
#include "bindings/bind_metric.h"
#include "search/disk_watch.h"
#include "storage/bucket_changes.h"

/* Below this many bytes, handing the GIL over costs more than it frees. */
static PyThreadState *release_for(size_t bytes) { return bytes >= 1 << 16 ? PyEval_SaveThread() : NULL; }

static void take_back(PyThreadState *released) {
    if (released) PyEval_RestoreThread(released);
}

static PyObject *checksum(PyObject *module, PyObject *args) {
    Py_buffer data;
    unsigned int seed = 0;
    if (!PyArg_ParseTuple(args, "y*|I", &data, &seed)) return NULL;
    uint32_t crc = ops->crc32c(seed, data.buf, (size_t)data.len);
    PyBuffer_Release(&data);
    return PyLong_FromUnsignedLong(crc);
}

static PyObject *join_checked(PyObject *module, PyObject *args) {
    PyObject *values, *result = NULL;
    if (!PyArg_ParseTuple(args, "O!", &PyList_Type, &values)) return NULL;
    size_t count = (size_t)PyList_Size(values), total = 0;
    Borrowed borrowed = {0};
    Span *spans = calloc(count + 1, sizeof *spans);
    bool going = succeeded(spans ? OK : NO_MEMORY);
    for (size_t i = 0; going && i < count; total += spans[i++].size - CHECKSUM_BYTES) {
        PyObject *value = PyList_GetItem(values, (Py_ssize_t)i);
        going = (value == Py_None || borrow_span(&borrowed, value, spans + i)) &&
                succeeded(spans[i].size < CHECKSUM_BYTES ? DAMAGED : OK);
    }
    uint8_t *out;
    if (going) result = new_bytes(total, &out);
    PyThreadState *released = result ? release_for(total) : NULL;
    bool intact = true;
    for (size_t i = 0; result && intact && i < count; out += spans[i++].size - CHECKSUM_BYTES) {
        memcpy(out, spans[i].data, spans[i].size - CHECKSUM_BYTES);
        intact = has_valid_checksum(spans[i]);
    }
    take_back(released);
    if (!succeeded(intact ? OK : DAMAGED)) Py_CLEAR(result);
    free(spans);
    release_borrowed(&borrowed);
    return result;
}

/* The map is set for random access, under which a scan from disk would read one page at a time. */
static PyObject *read_ahead(PyObject *module, PyObject *args) {
    enum { WINDOW = 1 << 18 };
    Py_buffer value;
    unsigned long long window;
    if (!PyArg_ParseTuple(args, "y*K", &value, &window)) return NULL;
    uintptr_t next = ((uintptr_t)value.buf + (size_t)value.len) & ~(uintptr_t)0xFFFF;
    PyBuffer_Release(&value);
    if (!window) return PyLong_FromLong(1); /* most walks end at their first large value */
    if (next - window >= WINDOW / 2)
        disk_read_ahead((Span){(const uint8_t *)(uintptr_t)(window = next), WINDOW});
    return PyLong_FromUnsignedLongLong(window);
}

static PyObject *page_size(PyObject *module, PyObject *args) {
    Py_ssize_t count, width;
    if (!PyArg_ParseTuple(args, "nn", &count, &width) || !valid_width(width)) return NULL;
    return PyLong_FromSize_t(page_bytes((size_t)count, (size_t)width));
}

static PyObject *page_count(PyObject *module, PyObject *args) {
    Py_ssize_t size, width;
    if (!PyArg_ParseTuple(args, "nn", &size, &width) || !valid_width(width) ||
        !require(size >= 0, "negative size"))
        return NULL;
    return PyLong_FromSize_t(page_entries((size_t)size, (size_t)width));
}

static PyObject *entry_size(PyObject *module, PyObject *args) {
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "n", &width) || !valid_width(width)) return NULL;
    return PyLong_FromSize_t(entry_bytes((size_t)width));
}

static PyObject *entry_row_ids(PyObject *module, PyObject *args) {
    Py_buffer entries;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "y*n", &entries, &width)) return NULL;
    size_t size = valid_width(width) ? entry_bytes((size_t)width) : 0,
           count = size ? (size_t)entries.len / size : 0;
    uint8_t *row_ids;
    PyObject *result = size ? new_bytes(8 * count, &row_ids) : NULL;
    for (size_t i = 0; result && i < count; i++)
        memcpy(row_ids + 8 * i, entry_in_row((const uint8_t *)entries.buf + i * size).fine, 8);
    PyBuffer_Release(&entries);
    return result;
}

static PyObject *block_row_ids(PyObject *module, PyObject *args) {
    Py_buffer data;
    Block block;
    if (!PyArg_ParseTuple(args, "y*", &data)) return NULL;
    PyObject *result =
        succeeded(block_open((Span){data.buf, (size_t)data.len}, &block) ? OK : DAMAGED)
            ? PyBytes_FromStringAndSize((const char *)block.row_ids, (Py_ssize_t)(8 * block.count))
            : NULL;
    PyBuffer_Release(&data);
    return result;
}

static bool borrow_spans(Borrowed *borrowed, PyObject *list, Span **spans, size_t *count) {
    *count = (size_t)PyList_Size(list);
    bool going = succeeded((*spans = calloc(*count + 1, sizeof **spans)) ? OK : NO_MEMORY);
    for (size_t i = 0; going && i < *count; i++)
        going = borrow_span(borrowed, PyList_GetItem(list, (Py_ssize_t)i), *spans + i);
    return going;
}

static PyObject *read_pages(PyObject *module, PyObject *args) {
    PyObject *list, *result = NULL;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "O!n", &PyList_Type, &list, &width) || !valid_width(width)) return NULL;
    Borrowed borrowed = {0};
    Buffer parts = {0};
    Span *pages;
    size_t count;
    uint8_t *row;
    if (borrow_spans(&borrowed, list, &pages, &count) &&
        succeeded(collect_entries(pages, count, (size_t)width, 0, &parts)) &&
        (result = new_bytes(parts.size / sizeof(EntryParts) * entry_bytes((size_t)width), &row)))
        for (size_t i = 0; i < parts.size / sizeof(EntryParts); i++, row += entry_bytes((size_t)width)) {
            EntryParts entry = ((EntryParts *)parts.data)[i];
            entry_copy(entry_in_row(row), entry, (size_t)width);
        }
    free(pages);
    free(parts.data);
    release_borrowed(&borrowed);
    return result;
}

static PyObject *updated_buckets(const BucketChanges *changes) {
    UpdatedBuckets out = {0};
    PyObject *data = new_bytes(most_updated_bytes(changes), &out.data);
    PyObject *sizes = data ? new_bytes(2 * changes->count * sizeof *out.sizes, &out.sizes) : NULL;
    if (!sizes) {
        Py_XDECREF(data);
        return NULL;
    }
    PyThreadState *released = PyEval_SaveThread();
    Status status = apply_changes(changes, &out);
    PyEval_RestoreThread(released);
    if (succeeded(status)) return Py_BuildValue("NNN", data, bytes_from(&out.written), sizes);
    free(out.written.data);
    Py_DECREF(data);
    Py_DECREF(sizes);
    return NULL;
}

static PyObject *update_buckets(PyObject *module, PyObject *args) {
    PyObject *list, *page_ends, *added, *added_ends, *removed, *removed_ends, *result = NULL;
    Py_ssize_t width, capacity;
    if (!PyArg_ParseTuple(args, "O!OOOOOnn", &PyList_Type, &list, &page_ends, &added, &added_ends, &removed,
                          &removed_ends, &width, &capacity) ||
        !valid_width(width) ||
        !require(capacity > 0 && capacity <= MAX_PAGE_ENTRIES, "the capacity is out of range"))
        return NULL;
    BucketChanges changes = {.width = (size_t)width, .capacity = (size_t)capacity};
    Borrowed borrowed = {0};
    Span entries;
    Sorted row_ids;
    size_t pages, adding, removing, size = entry_bytes(changes.width);
    if (borrow_spans(&borrowed, list, &changes.pages, &pages) && borrow_span(&borrowed, added, &entries) &&
        require(entries.size % size == 0, "an entry is cut short") &&
        borrow_sorted(&borrowed, removed, &row_ids) &&
        borrow_ends(&borrowed, page_ends, pages, &changes.page_ends, &changes.count) &&
        borrow_ends(&borrowed, added_ends, entries.size / size, &changes.added_ends, &adding) &&
        borrow_ends(&borrowed, removed_ends, row_ids.count, &changes.removed_ends, &removing) &&
        require(adding == changes.count && removing == changes.count, "the columns differ in length")) {
        changes.added = entries.data, changes.removed = row_ids.values;
        result = updated_buckets(&changes);
    }
    free(changes.pages);
    release_borrowed(&borrowed);
    return result;
}

static PyObject *write_blocks(const Columns *columns, size_t count, size_t limit) {
    PyObject *blocks = PyList_New(0);
    for (size_t first = 0, stop; blocks && first < count; first = stop) {
        for (stop = first + 1; stop < count && block_bytes(columns, first, stop + 1) <= limit;) stop++;
        uint8_t *data;
        size_t size = block_bytes(columns, first, stop);
        PyObject *block = require(size <= UINT32_MAX, "a row is too large") ? new_bytes(size, &data) : NULL;
        if (block) block_write(data, columns, first, stop);
        if (!append_new(blocks, new_record(PACKED_BLOCK, "KN", (unsigned long long)columns->row_ids[stop - 1],
                                           block)))
            Py_CLEAR(blocks);
    }
    return blocks;
}

static PyObject *pack_blocks(PyObject *module, PyObject *args) {
    PyObject *row_ids_object, *heads_object, *tails_object, *ends_object, *result = NULL;
    Py_ssize_t limit;
    if (!PyArg_ParseTuple(args, "OOOOn", &row_ids_object, &heads_object, &tails_object, &ends_object, &limit))
        return NULL;
    Borrowed borrowed = {0};
    Sorted row_ids;
    Span heads, tails;
    const int64_t *ends;
    size_t count;
    if (borrow_sorted(&borrowed, row_ids_object, &row_ids) && borrow_span(&borrowed, heads_object, &heads) &&
        borrow_span(&borrowed, tails_object, &tails) &&
        borrow_ends(&borrowed, ends_object, tails.size, &ends, &count) &&
        require(count == row_ids.count && (!count || heads.size % count == 0),
                "the columns differ in length")) {
        Columns columns = {row_ids.values, heads.data, tails.data, ends, count ? heads.size / count : 0};
        result = write_blocks(&columns, count, (size_t)limit);
    }
    release_borrowed(&borrowed);
    return result;
}

bool select_rows(Borrowed *borrowed, PyObject *blocks, Sorted set, bool inside, size_t head, Buffer *rows) {
    Span bytes;
    bool going = true;
    for (Py_ssize_t i = 0; going && i < PyList_Size(blocks); i++)
        going = borrow_span(borrowed, PyList_GetItem(blocks, i), &bytes) &&
                succeeded(block_select(bytes, set, inside, head, rows));
    return going;
}

static PyObject *copy_rows(const Row *rows, size_t count, size_t head) {
    size_t tail_bytes = 0;
    for (size_t i = 0; i < count; i++) tail_bytes += rows[i].payload.size - head;
    uint8_t *row_ids, *heads, *tails, *ends;
    PyObject *result =
        new_record(UNPACKED_ROWS, "NNNN", new_bytes(8 * count, &row_ids), new_bytes(head * count, &heads),
                   new_bytes(tail_bytes, &tails), new_bytes(8 * count, &ends));
    PyThreadState *released = result ? release_for(head * count + tail_bytes) : NULL;
    bool intact = true;
    for (size_t i = 0, end = 0; result && intact && i < count; i++) {
        if (i + 2 < count && rows[i + 2].payload.size <= 4096)
            cpu_prefetch(rows[i + 2].payload.data, rows[i + 2].payload.size);
        size_t tail = rows[i].payload.size - head;
        store_u64(row_ids + 8 * i, rows[i].row_id);
        memcpy(heads + i * head, rows[i].payload.data, head);
        memcpy(tails + end, rows[i].payload.data + head, tail);
        store_u64(ends + 8 * i, end += tail);
        intact = row_is_intact(rows + i);
    }
    take_back(released);
    if (!succeeded(intact ? OK : DAMAGED)) Py_CLEAR(result);
    return result;
}

static PyObject *unpack_blocks(PyObject *module, PyObject *args) {
    PyObject *blocks, *set_object, *result = NULL;
    int inside;
    Py_ssize_t head;
    if (!PyArg_ParseTuple(args, "O!Opn", &PyList_Type, &blocks, &set_object, &inside, &head) ||
        !require(head >= 0, "negative head"))
        return NULL;
    Borrowed borrowed = {0};
    Buffer rows = {0};
    Sorted set;
    if (borrow_sorted(&borrowed, set_object, &set) &&
        select_rows(&borrowed, blocks, set, inside, (size_t)head, &rows))
        result = copy_rows(rows.data, rows.size / sizeof(Row), (size_t)head);
    free(rows.data);
    release_borrowed(&borrowed);
    return result;
}

PyMethodDef storage_methods[] = {
    {"checksum", checksum, METH_VARARGS, NULL},
    {"join_checked", join_checked, METH_VARARGS, NULL},
    {"read_ahead", read_ahead, METH_VARARGS, NULL},
    {"page_size", page_size, METH_VARARGS, NULL},
    {"page_count", page_count, METH_VARARGS, NULL},
    {"entry_size", entry_size, METH_VARARGS, NULL},
    {"entry_row_ids", entry_row_ids, METH_VARARGS, NULL},
    {"block_row_ids", block_row_ids, METH_VARARGS, NULL},
    {"read_pages", read_pages, METH_VARARGS, NULL},
    {"update_buckets", update_buckets, METH_VARARGS, NULL},
    {"pack_blocks", pack_blocks, METH_VARARGS, NULL},
    {"unpack_blocks", unpack_blocks, METH_VARARGS, NULL},
    {"scan_exactly", scan_exactly, METH_VARARGS, NULL},
    {"first_too_long", first_too_long, METH_VARARGS, NULL},
    {"pair_similarities", pair_similarities, METH_VARARGS, NULL},
    {NULL},
};
