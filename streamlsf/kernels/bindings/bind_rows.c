/* Takes a few rows from a table of blocks, such as the metadata of a search's hits. */
#include "bindings/binding.h"

/* Leaves the span empty if the table ends before the row id. */
static bool seek_block(PyObject *cursor, PyObject *prefix, uint64_t row_id, Borrowed *borrowed, Span *block) {
    PyObject *key = key_of(prefix, row_id), *found = key ? call_method(cursor, CURSOR_SET_RANGE, key) : NULL;
    PyObject *at = found == Py_True ? call_method(cursor, CURSOR_KEY, NULL) : NULL, *value = NULL;
    Span at_key;
    size_t size = (size_t)PyBytes_Size(prefix);
    bool going = found == Py_False || (at && borrow_span(borrowed, at, &at_key));
    *block = (Span){0};
    if (going && at && at_key.size == size + 8 && !memcmp(at_key.data, PyBytes_AsString(prefix), size))
        going = (value = call_method(cursor, CURSOR_VALUE, NULL)) && borrow_span(borrowed, value, block);
    Py_XDECREF(key);
    Py_XDECREF(found);
    Py_XDECREF(at);
    Py_XDECREF(value);
    return going;
}

static Status append_row(Span bytes, uint64_t row_id, Buffer *rows, Buffer *out) {
    static const uint8_t nil = 0xC0;
    rows->size = 0;
    Status status = bytes.data ? block_select(bytes, (Sorted){&row_id, 1}, true, 0, rows) : OK;
    if (status) return status;
    const Row *row = rows->data;
    if (!rows->size) return buffer_append(out, &nil, 1);
    return row_is_intact(row) ? buffer_append(out, row->payload.data, row->payload.size) : DAMAGED;
}

PyObject *packed_rows(PyObject *module, PyObject *args) {
    PyObject *cursor, *prefix, *row_ids_object;
    if (!PyArg_ParseTuple(args, "OSO", &cursor, &prefix, &row_ids_object)) return NULL;
    Borrowed borrowed = {0};
    Buffer rows = {0}, out = {0};
    Sorted row_ids;
    uint8_t header[5] = {0xDD};
    bool going = borrow_sorted(&borrowed, row_ids_object, &row_ids);
    if (going) store_u32(header + 1, __builtin_bswap32((uint32_t)row_ids.count));
    going = going && succeeded(buffer_append(&out, header, sizeof header));
    for (size_t i = 0; going && i < row_ids.count; i++) {
        Span block;
        going = seek_block(cursor, prefix, row_ids.values[i], &borrowed, &block) &&
                succeeded(append_row(block, row_ids.values[i], &rows, &out));
    }
    free(rows.data);
    release_borrowed(&borrowed);
    return bytes_from(&out);
}
