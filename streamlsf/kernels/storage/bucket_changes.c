#include "storage/bucket_changes.h"

#include <stdlib.h>

typedef struct {
    size_t start, count;
} Run;

static Run run_of(const int64_t *ends, size_t bucket) {
    size_t start = bucket ? (size_t)ends[bucket - 1] : 0;
    return (Run){start, (size_t)ends[bucket] - start};
}

Status collect_entries(const Span *pages, size_t count, size_t width, size_t capacity, Buffer *entries) {
    for (size_t i = 0; i < count; i++) {
        Page page;
        if (!page_open(pages[i], width, &page)) return DAMAGED;
        if (capacity && (page.count > capacity || (page.count < capacity && i + 1 < count))) return DAMAGED;
        EntryParts *parts = buffer_extend(entries, page.count * sizeof *parts);
        if (!parts) return NO_MEMORY;
        for (size_t j = 0; j < page.count; j++) parts[j] = entry_in_page(&page, j, width);
    }
    return OK;
}

size_t most_updated_bytes(const BucketChanges *changes) {
    size_t total = 0, capacity = changes->capacity, width = changes->width;
    for (size_t bucket = 0; bucket < changes->count; bucket++) {
        Run pages = run_of(changes->page_ends, bucket);
        size_t entries = run_of(changes->added_ends, bucket).count;
        for (size_t i = 0; i < pages.count; i++)
            entries += page_entries(changes->pages[pages.start + i].size, width);
        total += entries / capacity * page_bytes(capacity, width) + page_bytes(entries % capacity, width);
    }
    return total;
}

/* Fills the places of removed entries with the last ones, so that few pages change and all but the
   last stay full. Marks the pages that changed, and returns the new count. */
static size_t remove_entries(EntryParts *entries, size_t count, Sorted removed, size_t capacity,
                             bool *changed) {
    for (size_t i = 0; i < count && removed.count;) {
        if (!contains(removed, load_u64(entries[i].fine))) {
            i++;
            continue;
        }
        entries[i] = entries[--count];
        changed[i / capacity] = changed[count / capacity] = true;
    }
    return count;
}

static Status write_changed_pages(const BucketChanges *changes, size_t bucket, const EntryParts *entries,
                                  size_t count, const bool *changed, UpdatedBuckets *out) {
    size_t capacity = changes->capacity, listed = out->written.size / sizeof(WrittenPage);
    size_t end = listed ? (size_t)((WrittenPage *)out->written.data)[listed - 1].end : 0;
    for (size_t first = 0; first < count; first += capacity) {
        if (!changed[first / capacity]) continue;
        WrittenPage *written = buffer_extend(&out->written, sizeof *written);
        if (!written) return NO_MEMORY;
        size_t size = count - first < capacity ? count - first : capacity;
        page_write(out->data + end, entries + first, size, changes->width);
        end += page_bytes(size, changes->width);
        *written = (WrittenPage){(int64_t)bucket, (int64_t)(first / capacity), (int64_t)end};
    }
    return OK;
}

static Status update_bucket(const BucketChanges *changes, size_t bucket, Buffer *parts, UpdatedBuckets *out) {
    Run pages = run_of(changes->page_ends, bucket), added = run_of(changes->added_ends, bucket),
        removed = run_of(changes->removed_ends, bucket);
    size_t width = changes->width, capacity = changes->capacity;
    parts->size = 0;
    Status status = collect_entries(changes->pages + pages.start, pages.count, width, capacity, parts);
    if (status) return status;
    size_t stored = parts->size / sizeof(EntryParts), count = stored + added.count;
    bool *changed = calloc(count / capacity + 1, sizeof *changed);
    if (!changed || !buffer_extend(parts, (added.count + 1) * sizeof(EntryParts))) {
        free(changed);
        return NO_MEMORY;
    }
    EntryParts *entries = parts->data;
    for (size_t i = stored; i < count; i++) {
        entries[i] = entry_in_row(changes->added + (added.start + i - stored) * entry_bytes(width));
        changed[i / capacity] = true;
    }
    Sorted row_ids = {changes->removed + removed.start, removed.count};
    count = remove_entries(entries, count, row_ids, capacity, changed);
    out->sizes[2 * bucket] = (int64_t)stored, out->sizes[2 * bucket + 1] = (int64_t)count;
    status = write_changed_pages(changes, bucket, entries, count, changed, out);
    free(changed);
    return status;
}

Status apply_changes(const BucketChanges *changes, UpdatedBuckets *out) {
    Buffer parts = {0};
    Status status = OK;
    for (size_t bucket = 0; !status && bucket < changes->count; bucket++)
        status = update_bucket(changes, bucket, &parts, out);
    free(parts.data);
    return status;
}
