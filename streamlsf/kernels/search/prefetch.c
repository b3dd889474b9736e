#define _GNU_SOURCE
#include "search/prefetch.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

enum { RECENT_SLOTS = 1 << 15, RECENT_SECONDS = 2 };
enum { MOST_BUCKET_PAGES = 256 }; /* more could push each other out of memory */

#if defined(POSIX_FADV_WILLNEED)
static int open_for_advice(const char *path) {
    int descriptor = open(path, O_RDONLY | O_CLOEXEC);
    if (descriptor >= 0) posix_fadvise(descriptor, 0, 0, POSIX_FADV_RANDOM);
    return descriptor;
}

static void advise(int descriptor, Place place) {
    posix_fadvise(descriptor, (off_t)place.start, (off_t)(place.stop - place.start), POSIX_FADV_WILLNEED);
}
#else
static int open_for_advice(const char *path) { return -1; }
static void advise(int descriptor, Place place) {}
#endif

Prefetch prefetch_begin(Prefetcher *shared) {
    return (Prefetch){shared,
                      disk_watch(shared && atomic_load_explicit(&shared->is_cold, memory_order_relaxed))};
}

void prefetch_end(Prefetch *prefetch) {
    if (prefetch->shared && prefetch->watch.has_looked)
        atomic_store_explicit(&prefetch->shared->is_cold, disk_stays_cold(&prefetch->watch),
                              memory_order_relaxed);
    if (!prefetch->has_tried || prefetch->tree.descriptor < 0) return;
    tree_reader_close(&prefetch->tree);
    close(prefetch->tree.descriptor);
}

static bool allocate_recent(Prefetcher *shared) {
    _Atomic(uint32_t) *none = NULL, *made = shared->recent ? NULL : calloc(RECENT_SLOTS, sizeof *made);
    if (made && !atomic_compare_exchange_strong(&shared->recent, &none, made)) free((void *)made);
    return shared->recent;
}

/* For each query anew, as thousands of idle indexes must not hold a descriptor each. */
static bool is_ready(Prefetch *prefetch) {
    if (prefetch->has_tried) return prefetch->is_open;
    prefetch->has_tried = true;
    prefetch->period = (uint32_t)(seconds_now() / RECENT_SECONDS);
    prefetch->tree.descriptor = open_for_advice(prefetch->shared->path);
    return prefetch->is_open = prefetch->tree.descriptor >= 0 &&
                               tree_reader_open(&prefetch->tree, prefetch->tree.descriptor) &&
                               allocate_recent(prefetch->shared);
}

static bool is_new(const Prefetch *prefetch, Table table, uint64_t number) {
    uint32_t hash = (uint32_t)scatter(number * TABLES + table), mark = hash + prefetch->period;
    return atomic_exchange_explicit(prefetch->shared->recent + hash % RECENT_SLOTS, mark,
                                    memory_order_relaxed) != mark;
}

/* The key is the table's prefix and the numbers. */
static void add_places(Prefetch *prefetch, Table table, const uint64_t *numbers, size_t count,
                       Buffer *places) {
    uint8_t key[LONGEST_PREFIX + 16];
    Span prefix = prefetch->shared->prefixes[table];
    memcpy(key, prefix.data, prefix.size);
    for (size_t i = 0; i < count; i++) store_u64(key + prefix.size + 8 * i, __builtin_bswap64(numbers[i]));
    size_t size = prefix.size + 8 * count;
    /* A block's key is its last row id, and a bucket's keys go on with the numbers of its pages. */
    KeyRange keys = {{key, size},
                     table == TABLE_BLOCKS ? prefix.size : size,
                     table == TABLE_BUCKETS ? MOST_BUCKET_PAGES : 1};
    find_places(&prefetch->tree, keys, places);
}

static void announce(const Prefetch *prefetch, Buffer *places) {
    for (size_t i = 0; i < places->size / sizeof(Place); i++)
        advise(prefetch->tree.descriptor, ((Place *)places->data)[i]);
    free(places->data);
}

void prefetch_values(Prefetch *prefetch, Table table, const uint64_t *numbers, size_t count) {
    Buffer places = {0};
    for (size_t i = 0; i < count && is_ready(prefetch); i++)
        if (is_new(prefetch, table, numbers[i])) add_places(prefetch, table, numbers + i, 1, &places);
    announce(prefetch, &places);
}

void prefetch_segment_page(Prefetch *prefetch, uint64_t segment, uint64_t page) {
    Buffer places = {0};
    if (is_ready(prefetch) && is_new(prefetch, TABLE_SEGMENTS, segment << 20 | page))
        add_places(prefetch, TABLE_SEGMENTS, (uint64_t[]){segment, page}, 2, &places);
    announce(prefetch, &places);
}
