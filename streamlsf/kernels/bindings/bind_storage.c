/* Functions on stored bytes: checksums, bucket pages and blocks of rows. */
#include "bindings/bind_metric.h"
#include "search/disk_watch.h"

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
    for (size_t i = 0; result && i < count; out += spans[i++].size - CHECKSUM_BYTES) {
        memcpy(out, spans[i].data, spans[i].size - CHECKSUM_BYTES);
        if (!succeeded(has_valid_checksum(spans[i]) ? OK : DAMAGED)) Py_CLEAR(result);
    }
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

static bool add_entry(Buffer *entries, EntryParts entry) {
    EntryParts *slot = buffer_extend(entries, sizeof *slot);
    if (slot) *slot = entry;
    return slot || succeeded(NO_MEMORY);
}

/* With a capacity, all pages but the last must be full. */
static bool collect_pages(Borrowed *borrowed, PyObject *pages, size_t width, size_t capacity,
                          Buffer *entries) {
    for (Py_ssize_t i = 0; i < PyList_Size(pages); i++) {
        Span bytes;
        Page page;
        if (!borrow_span(borrowed, PyList_GetItem(pages, i), &bytes)) return false;
        if (!page_open(bytes, width, &page)) return succeeded(DAMAGED);
        if (capacity && (page.count > capacity || (page.count < capacity && i + 1 < PyList_Size(pages))))
            return succeeded(DAMAGED);
        for (size_t j = 0; j < page.count; j++)
            if (!add_entry(entries, entry_in_page(&page, j, width))) return false;
    }
    return true;
}

static PyObject *read_pages(PyObject *module, PyObject *args) {
    PyObject *pages, *result = NULL;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "O!n", &PyList_Type, &pages, &width) || !valid_width(width)) return NULL;
    Borrowed borrowed = {0};
    Buffer parts = {0};
    uint8_t *row;
    if (collect_pages(&borrowed, pages, (size_t)width, 0, &parts) &&
        (result = new_bytes(parts.size / sizeof(EntryParts) * entry_bytes((size_t)width), &row)))
        for (size_t i = 0; i < parts.size / sizeof(EntryParts); i++, row += entry_bytes((size_t)width)) {
            EntryParts entry = ((EntryParts *)parts.data)[i];
            entry_copy(entry_in_row(row), entry, (size_t)width);
        }
    free(parts.data);
    release_borrowed(&borrowed);
    return result;
}

/* One item for each page: its new bytes, or None if it stays as it is. */
static PyObject *write_pages(EntryParts *entries, size_t stored, size_t count, Sorted removed, size_t width,
                             size_t capacity) {
    bool *changed = calloc(count / capacity + 1, sizeof *changed);
    if (!changed) return PyErr_NoMemory();
    for (size_t i = stored; i < count; i++) changed[i / capacity] = true;
    count = remove_entries(entries, count, removed, capacity, changed);
    PyObject *pages = PyList_New(0);
    for (size_t first = 0; pages && first < count; first += capacity) {
        size_t size = count - first < capacity ? count - first : capacity;
        uint8_t *data = NULL;
        PyObject *page =
            changed[first / capacity] ? new_bytes(page_bytes(size, width), &data) : Py_NewRef(Py_None);
        if (data) page_write(data, entries + first, size, width);
        if (!append_new(pages, page)) Py_CLEAR(pages);
    }
    free(changed);
    return pages;
}

static PyObject *update_pages(PyObject *module, PyObject *args) {
    PyObject *pages, *added_object, *removed_object, *result = NULL;
    Py_ssize_t width, capacity;
    if (!PyArg_ParseTuple(args, "O!OOnn", &PyList_Type, &pages, &added_object, &removed_object, &width,
                          &capacity) ||
        !valid_width(width) ||
        !require(capacity > 0 && capacity <= MAX_PAGE_ENTRIES, "the capacity is out of range"))
        return NULL;
    Borrowed borrowed = {0};
    Buffer parts = {0};
    Span added;
    Sorted removed;
    size_t size = entry_bytes((size_t)width);
    bool going = borrow_span(&borrowed, added_object, &added) &&
                 require(added.size % size == 0, "an entry is cut short") &&
                 borrow_sorted(&borrowed, removed_object, &removed) &&
                 collect_pages(&borrowed, pages, (size_t)width, (size_t)capacity, &parts);
    size_t stored = parts.size / sizeof(EntryParts);
    for (size_t at = 0; going && at < added.size; at += size)
        going = add_entry(&parts, entry_in_row(added.data + at));
    if (going)
        result = write_pages(parts.data, stored, parts.size / sizeof(EntryParts), removed, (size_t)width,
                             (size_t)capacity);
    free(parts.data);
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
    for (size_t i = 0, end = 0; result && i < count; i++) {
        if (i + 2 < count && rows[i + 2].payload.size <= 4096)
            cpu_prefetch(rows[i + 2].payload.data, rows[i + 2].payload.size);
        size_t tail = rows[i].payload.size - head;
        store_u64(row_ids + 8 * i, rows[i].row_id);
        memcpy(heads + i * head, rows[i].payload.data, head);
        memcpy(tails + end, rows[i].payload.data + head, tail);
        store_u64(ends + 8 * i, end += tail);
        if (!succeeded(row_is_intact(rows + i) ? OK : DAMAGED)) Py_CLEAR(result);
    }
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
    {"update_pages", update_pages, METH_VARARGS, NULL},
    {"pack_blocks", pack_blocks, METH_VARARGS, NULL},
    {"unpack_blocks", unpack_blocks, METH_VARARGS, NULL},
    {"scan_exactly", scan_exactly, METH_VARARGS, NULL},
    {"first_too_long", first_too_long, METH_VARARGS, NULL},
    {"pair_similarities", pair_similarities, METH_VARARGS, NULL},
    {NULL},
};
