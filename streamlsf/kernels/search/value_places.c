#define _DEFAULT_SOURCE
#define _DARWIN_C_SOURCE
#include "search/value_places.h"

#include <stdlib.h>
#include <unistd.h>

/* The layouts of LMDB 0.9 on a 64-bit machine, as in storage/lmdb/tree.py. */
enum { PAGE_KIND = 10, PAGE_OFFSETS_END = 12, PAGE_HEADER = 16, BRANCH = 1, LEAF = 2 };
enum { NODE_FLAGS = 4, NODE_KEY_SIZE = 6, NODE_HEADER = 8 };
enum { META_PAGE_BYTES = 40, META_DEPTH = 94, META_ROOT = 128, META_LAST_PAGE = 136, META_COMMIT = 144 };
enum { META_BYTES = 152, LARGEST_PLACE = 1 << 20 };

static bool read_fully(int descriptor, uint8_t *data, size_t size, uint64_t offset) {
    return pread(descriptor, data, size, (off_t)offset) == (ssize_t)size;
}

bool tree_reader_open(TreeReader *tree, int descriptor) {
    uint8_t even[META_BYTES], odd[META_BYTES];
    *tree = (TreeReader){.descriptor = descriptor};
    if (!read_fully(descriptor, even, sizeof even, 0)) return false;
    tree->page_bytes = load_u32(even + META_PAGE_BYTES);
    if (tree->page_bytes < 1 << 12 || tree->page_bytes > 1 << 16 ||
        !read_fully(descriptor, odd, sizeof odd, tree->page_bytes))
        return false;
    const uint8_t *meta = load_u64(odd + META_COMMIT) > load_u64(even + META_COMMIT) ? odd : even;
    tree->depth = load_u16(meta + META_DEPTH);
    tree->root = load_u64(meta + META_ROOT);
    tree->file_pages = load_u64(meta + META_LAST_PAGE) + 1;
    return tree->depth && tree->depth <= DEEPEST_TREE &&
           (tree->path = malloc(tree->depth * tree->page_bytes));
}

void tree_reader_close(TreeReader *tree) { free(tree->path); }

static const uint8_t *read_page(TreeReader *tree, uint64_t number, size_t level) {
    uint8_t *page = tree->path + level * tree->page_bytes;
    if (number && tree->path_numbers[level] == number) return page;
    bool sound = number < tree->file_pages &&
                 read_fully(tree->descriptor, page, tree->page_bytes, number * tree->page_bytes) &&
                 load_u64(page) == number &&
                 load_u16(page + PAGE_KIND) == (level + 1 < tree->depth ? BRANCH : LEAF) &&
                 load_u16(page + PAGE_OFFSETS_END) > PAGE_HEADER &&
                 load_u16(page + PAGE_OFFSETS_END) <= tree->page_bytes;
    tree->path_numbers[level] = sound ? number : 0;
    return sound ? page : NULL;
}

typedef struct {
    Span key;
    uint32_t size, flags; /* of the value. In a branch, the halves of the child's number. */
    size_t room;          /* on the page, after the key */
} TreeNode;

static bool read_node(const TreeReader *tree, const uint8_t *page, size_t rank, TreeNode *node) {
    size_t offset = load_u16(page + PAGE_HEADER + 2 * rank);
    if (offset + NODE_HEADER > tree->page_bytes) return false;
    const uint8_t *at = page + offset;
    size_t key_size = load_u16(at + NODE_KEY_SIZE), left = tree->page_bytes - offset - NODE_HEADER;
    *node =
        (TreeNode){{at + NODE_HEADER, key_size}, load_u32(at), load_u16(at + NODE_FLAGS), left - key_size};
    return key_size <= left;
}

static int compare_keys(Span left, Span right) {
    int order = memcmp(left.data, right.data, left.size < right.size ? left.size : right.size);
    return order ? order : (left.size > right.size) - (left.size < right.size);
}

/* A branch's first key stands for all that are lower than its second. */
static size_t first_rank(const TreeReader *tree, const uint8_t *page, size_t count, Span key, bool is_leaf) {
    size_t low = !is_leaf;
    for (TreeNode node; low < count;) {
        size_t middle = low + (count - low) / 2;
        if (read_node(tree, page, middle, &node) && compare_keys(node.key, key) < !is_leaf)
            low = middle + 1;
        else
            count = middle;
    }
    return low - !is_leaf;
}

static void add_place(const TreeReader *tree, const TreeNode *node, Buffer *places) {
    if (!node->flags || node->room < 8) return;
    uint64_t first = load_u64(node->key.data + node->key.size);
    size_t size = node->size < LARGEST_PLACE ? PAGE_HEADER + node->size : LARGEST_PLACE;
    if (first >= tree->file_pages) return;
    Place place = {first * tree->page_bytes, first * tree->page_bytes + round_up(size, tree->page_bytes)};
    Place *last = places->size ? (Place *)((uint8_t *)places->data + places->size) - 1 : NULL;
    if (last && last->stop == place.start)
        last->stop = place.stop;
    else if (!last || last->start > place.start || last->stop < place.stop)
        buffer_append(places, &place, sizeof place);
}

/* Returns whether to go on. */
static bool visit(TreeReader *tree, uint64_t number, size_t level, KeyRange *keys, Buffer *places) {
    const uint8_t *page = read_page(tree, number, level);
    if (!page) return false;
    bool is_leaf = level + 1 == tree->depth;
    size_t count = (size_t)(load_u16(page + PAGE_OFFSETS_END) - PAGE_HEADER) / 2;
    for (size_t rank = first_rank(tree, page, count, keys->first, is_leaf); rank < count; rank++) {
        TreeNode node;
        if (!read_node(tree, page, rank, &node)) return false;
        if (!is_leaf) {
            if (!visit(tree, node.size | (uint64_t)node.flags << 32, level + 1, keys, places)) return false;
            continue;
        }
        if (node.key.size < keys->prefix_size || memcmp(node.key.data, keys->first.data, keys->prefix_size))
            return false;
        add_place(tree, &node, places);
        if (!--keys->most) return false;
    }
    return true;
}

void find_places(TreeReader *tree, KeyRange keys, Buffer *places) {
    if (keys.most && keys.prefix_size <= keys.first.size) visit(tree, tree->root, 0, &keys, places);
}
