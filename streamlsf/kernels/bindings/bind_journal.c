/* The loop of `parts_from` in storage/journal.py, which has the layout. Readers run it after every small
   commit. */
#include "bindings/binding.h"

enum { GENERATION_BYTES = 4, PLACE_COUNT = 8, PLACE_OFFSET = 12, PLACE_SIZE = 16, PLACE_BYTES = 20 };

typedef struct {
    PyObject *part_type, *parts;
    Span first_key, generation;
    size_t header_bytes, place_at;
    uint64_t position;
    bool is_over;
} Walk;

static bool add_part(Walk *walk, PyObject *value, const uint8_t *place) {
    unsigned long long start = load_u64(place), stop = start + load_u32(place + PLACE_COUNT);
    Py_ssize_t offset = load_u32(place + PLACE_OFFSET), size = load_u32(place + PLACE_SIZE);
    walk->is_over = start <= walk->position;
    if (!size || stop <= walk->position) return true;
    PyObject *fields =
        Py_BuildValue("((KKN))", start, stop, PySequence_GetSlice(value, offset, offset + size));
    return append_new(walk->parts, new_without_constructor(&PyTuple_Type, walk->part_type, fields));
}

static bool is_intact(const Walk *walk, Span key, Span value) {
    size_t body = walk->header_bytes - CHECKSUM_BYTES;
    return value.size >= walk->header_bytes &&
           ops->crc32c(ops->crc32c(0, key.data, key.size), value.data, body) == load_u32(value.data + body);
}

static bool visit_value(Walk *walk, Span key, PyObject *object, Borrowed *borrowed) {
    Span value;
    if (!borrow_span(borrowed, object, &value)) return false;
    if (!is_intact(walk, key, value)) {
        PyErr_SetString(damaged_error, "a recent commit fails its checksum");
        return false;
    }
    walk->is_over = memcmp(value.data, walk->generation.data, walk->generation.size) != 0;
    return walk->is_over || add_part(walk, object, value.data + walk->place_at);
}

static bool visit(Walk *walk, PyObject *cursor, Borrowed *borrowed) {
    PyObject *key_object = call_method(cursor, CURSOR_KEY, NULL);
    Span key, first = walk->first_key;
    bool has_key = key_object && borrow_span(borrowed, key_object, &key);
    Py_XDECREF(key_object);
    if (!has_key) return false;
    if ((walk->is_over = key.size != first.size || memcmp(key.data, first.data, first.size) < 0)) return true;
    PyObject *value = call_method(cursor, CURSOR_VALUE, NULL);
    bool visited = value && visit_value(walk, key, value, borrowed);
    Py_XDECREF(value);
    return visited;
}

PyObject *journal_parts(PyObject *module, PyObject *args) {
    Walk walk = {0};
    PyObject *cursor;
    if (!PyArg_ParseTuple(args, "OO!y#nny#K", &cursor, &PyType_Type, &walk.part_type, &walk.first_key.data,
                          &walk.first_key.size, &walk.header_bytes, &walk.place_at, &walk.generation.data,
                          &walk.generation.size, &walk.position) ||
        !require(walk.header_bytes >= PLACE_BYTES + CHECKSUM_BYTES &&
                     walk.generation.size <= GENERATION_BYTES &&
                     walk.place_at <= walk.header_bytes - PLACE_BYTES - CHECKSUM_BYTES,
                 "the slot lies outside the header"))
        return NULL;
    Borrowed borrowed = {0};
    bool going = (walk.parts = PyList_New(0));
    while (going && !walk.is_over) {
        PyObject *moved = call_method(cursor, CURSOR_PREV, NULL);
        walk.is_over = moved == Py_False;
        going = moved && (walk.is_over || visit(&walk, cursor, &borrowed));
        Py_XDECREF(moved);
    }
    release_borrowed(&borrowed);
    if (!going || PyList_Reverse(walk.parts)) Py_CLEAR(walk.parts);
    return walk.parts;
}
