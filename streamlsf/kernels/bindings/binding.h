/* What the Python-facing files share. Only the stable ABI is used. */
#ifndef STREAMLSF_BINDING_H
#define STREAMLSF_BINDING_H

#include "bindings/stable_abi.h"

#include <stdlib.h>

#include "search/search.h"

/* Buffers held until the call ends or the object dies. */
typedef struct {
    Buffer views;
} Borrowed;

/* Borrows the object's bytes as a whole number of aligned `item`s, and counts them. */
bool borrow(Borrowed *, PyObject *, size_t item, const void **data, size_t *count);
bool borrow_span(Borrowed *, PyObject *, Span *);
bool borrow_sorted(Borrowed *, PyObject *, Sorted *);
bool borrow_runs(Borrowed *, PyObject *list, SortedRuns *);
/* Borrows a list of blocks, and appends their Rows as block_select does. */
bool select_rows(Borrowed *, PyObject *blocks, Sorted set, bool inside, size_t head, Buffer *rows);
/* Borrows rows of `dim` floats. */
bool borrow_vectors(Borrowed *, PyObject *, size_t dim, const float **data, size_t *count);
bool borrow_floats(Borrowed *, PyObject *, size_t expected, const float **data);
/* Borrows `count` ascending ends within 0 .. total. */
bool borrow_ends(Borrowed *, PyObject *, size_t total, const int64_t **ends, size_t *count);
void release_borrowed(Borrowed *);
/* STALE unless the cached values are those of the list, as `is_same_value` sees it. */
Status compare_with_buffers(const Span *cached, size_t count, size_t stable_size, PyObject *list);

/* Raises ValueError unless the condition holds. */
bool require(bool condition, const char *message);
/* Raises the status's error unless it is OK. */
bool succeeded(Status);
bool valid_eta(Py_ssize_t eta);
bool valid_width(Py_ssize_t width);

PyObject *new_bytes(size_t size, void *data_pointer);
/* Frees the buffer. */
PyObject *bytes_from(Buffer *);
/* Appends and lets go of the item, which may be NULL after an error. */
bool append_new(PyObject *list, PyObject *item);
void free_object(PyObject *);
/* Makes a `type` by the `__new__` of its built-in base. Lets go of the arguments, which may be NULL. */
PyObject *new_without_constructor(PyTypeObject *base, PyObject *type, PyObject *arguments);

/* Of py-lmdb's transactions and cursors. */
typedef enum { TXN_GET, CURSOR_SET_RANGE, CURSOR_PREV, CURSOR_KEY, CURSOR_VALUE, METHODS } Method;
/* `argument` may be NULL. */
PyObject *call_method(PyObject *object, Method, PyObject *argument);
/* The prefix, and the number in big-endian order. */
PyObject *key_of(PyObject *prefix, uint64_t number);

typedef enum {
    ANSWER,
    BUILT_SEGMENT,
    ESTIMATE,
    NEIGHBOURS,
    PACKED_BLOCK,
    ROUTES,
    TRACE,
    UNPACKED_ROWS,
    RECORD_KINDS
} RecordKind;
bool add_records(PyObject *module);
/* Takes the fields in order, as Py_BuildValue does. */
PyObject *new_record(RecordKind, const char *format, ...);

typedef struct {
    PyObject_HEAD Rule rule;
} RuleObject;

typedef struct {
    PyObject_HEAD Filters filters;
    PyObject *centres;
    Borrowed borrowed;
} FiltersObject;

INLINE const Filters *filters_of(PyObject *self) { return &((FiltersObject *)self)->filters; }
PyObject *filters_gather(PyObject *self, PyObject *args);
PyObject *filters_range_levels(PyObject *self, PyObject *args);

typedef struct {
    PyObject_HEAD PointerCache pointer_cache;
} PointerCacheObject;

typedef struct {
    PyObject_HEAD LogIndex index;
} LogIndexObject;

typedef struct {
    PyObject_HEAD Prefetcher prefetcher;
    PyObject *arguments; /* keeps its path and prefixes alive */
} PrefetcherObject;

/* Remembers where checked pages lie. Reading its table takes no lock; all else needs the GIL. */
typedef struct BucketCacheObject BucketCacheObject;
size_t bucket_cache_width(BucketCacheObject *);
const BucketTable *bucket_cache_table(BucketCacheObject *);
/* What a query finds in the table stays alive until it leaves, with the ticket that it got on entering. */
unsigned bucket_cache_enter(BucketCacheObject *);
void bucket_cache_leave(BucketCacheObject *, unsigned ticket);
/* Checks and caches a list of buffers. Once the bucket cache is full, `loose` gets the result to free. */
Status bucket_cache_fill(BucketCacheObject *, uint64_t name, uint64_t version, PyObject *buffers,
                         Buffer *loose, const Spans **);
/* STALE unless the cached pages are these buffers. */
Status bucket_cache_compare(BucketCacheObject *, const Spans *, PyObject *buffers);

typedef struct {
    PyObject_HEAD Segment segment;
    PyObject *data; /* of a segment in memory */
} SegmentObject;

typedef struct {
    PyObject_HEAD Selection selection;
    PyObject *segments;
    SortedRuns deleted;
    Borrowed borrowed;
} SelectionObject;

/* Needs the GIL. */
extern const Hasher python_hasher;
Status fetch_segment_page(PyObject *fetcher, Borrowed *, uint64_t segment, uint64_t page, Span *);

extern PyObject *array_type;
PyObject *use_result_types(PyObject *module, PyObject *args);
PyObject *hits_of(const Search *);
PyObject *answer_of(const Search *);
/* False for a vector that is zero or not finite. */
bool normalize_row(const float *vector, size_t dim, float *unit);

PyObject *is_plain(PyObject *module, PyObject *args);
PyObject *plain_size(PyObject *module, PyObject *args);
PyObject *with_counters(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *journal_parts(PyObject *module, PyObject *args);
PyObject *packed_rows(PyObject *module, PyObject *args);
PyObject *plain_query(PyObject *module, PyObject *args);
PyObject *scan_exactly(PyObject *module, PyObject *args);
PyObject *name_buckets(PyObject *module, PyObject *args);
PyObject *pack_filter_rows(PyObject *module, PyObject *args);

extern PyObject *damaged_error, *filters_type, *bucket_cache_type, *pointer_cache_type, *rule_type,
    *segment_type, *selection_type, *block_group_type, *log_index_type, *prefetcher_type;
extern PyType_Spec filters_spec, bucket_cache_spec, pointer_cache_spec, rule_spec, searcher_spec,
    segment_spec, selection_spec, block_group_spec, log_index_spec, prefetcher_spec;
extern PyMethodDef storage_methods[], segment_methods[], prefetch_methods[];

#endif
