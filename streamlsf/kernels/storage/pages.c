#include "storage/pages.h"

/* Up to three entries go without a sign block, which would be mostly padding. */
static size_t sign_blocks(size_t count) { return (count + LANES - 4) / LANES; }

size_t page_bytes(size_t count, size_t width) {
    return 4 + count * entry_bytes(width) + sign_blocks(count) * 2 * width + CHECKSUM_BYTES;
}

size_t page_entries(size_t size, size_t width) {
    size_t count = size / (entry_bytes(width) + width / 8) + 1;
    while (count && page_bytes(count, width) > size) count--;
    return count;
}

Page page_view(const uint8_t *data, size_t count, size_t width) {
    Page page = {.count = count, .alphas = data + 4};
    page.blocked = sign_blocks(count) * LANES < count ? sign_blocks(count) * LANES : count;
    page.muls = page.alphas + FACTOR_BYTES * count;
    page.adds = page.muls + FACTOR_BYTES * count;
    page.signs = page.adds + FACTOR_BYTES * count;
    page.fine = page.signs + sign_blocks(count) * 2 * width;
    return page;
}

bool page_open(Span bytes, size_t width, Page *page) {
    size_t count = page_entries(bytes.size, width);
    if (!count || count > MAX_PAGE_ENTRIES || page_bytes(count, width) != bytes.size) return false;
    if (load_u32(bytes.data) != count || !has_valid_checksum(bytes)) return false;
    *page = page_view(bytes.data, count, width);
    return true;
}

/* A dimension's sign is the top bit of its fine code. */
static void write_signs(uint8_t *lane, const uint8_t *code, size_t width) {
    for (size_t byte = 0; byte < width / 16; byte++) {
        uint64_t nibbles = load_u64(code + 8 * byte);
        lane[byte * LANES] = gather_bits(nibbles >> 3);
        lane[byte * LANES + width] = gather_bits(nibbles >> 7);
    }
}

void page_write(uint8_t *data, const EntryParts *entries, size_t count, size_t width) {
    Page page = page_view(data, count, width);
    store_u32(data, (uint32_t)count);
    memset((uint8_t *)page.signs, 0, (size_t)(page.fine - page.signs));
    for (size_t i = 0; i < count; i++) {
        entry_copy(entry_in_page(&page, i, width), entries[i], width);
        if (i < page.blocked)
            write_signs((uint8_t *)page.signs + i / LANES * 2 * width + i % LANES,
                        entries[i].fine + FINE_CODE, width);
    }
    size_t body = page_bytes(count, width) - CHECKSUM_BYTES;
    store_u32(data + body, ops->crc32c(0, data, body));
}
