/* The loops over columns of keys. fallback_columns.py documents them. Each returns how many keys
 * it hashed, and stops before one that is not valid. */
#ifndef VSBBF_COLUMNS_H
#define VSBBF_COLUMNS_H

#include "objects.h"

#define VIEW_BYTES 16
#define VIEW_INLINE_BYTES 12
#define GROUP_KEYS 128

/* Keys from anywhere in memory, gathered so that `digest_many` can take them side by side. */
typedef struct {
    span_t keys[GROUP_KEYS];
    uint8_t spare[GROUP_KEYS + 1][SHORT_KEY_BYTES];
    uint8_t *digests;
} key_group_t;

/* Add the column's key number `index`. Its buffer can be read up to `end`. */
INLINE void add_to_group(key_group_t *group, size_t index, const uint8_t *data, size_t size, const uint8_t *end) {
    size_t place = index % GROUP_KEYS;
    if (__builtin_expect(end - data < SHORT_KEY_BYTES, 0)) data = memcpy(group->spare[place], data, size);
    group->keys[place] = (span_t){data, size};
    if (place == GROUP_KEYS - 1) digest_many(group->keys, GROUP_KEYS, NULL, group->digests + (index - place) * DIGEST_BYTES);
}

/* Hash the keys that have not filled a group, and return the number of all keys. */
INLINE size_t finish_groups(key_group_t *group, size_t total) {
    size_t left = total % GROUP_KEYS;
    digest_many(group->keys, left, NULL, group->digests + (total - left) * DIGEST_BYTES);
    return total;
}

static size_t digest_integers(const uint8_t *words, size_t total, int is_signed, uint8_t *digests) {
    key_group_t group = {.digests = digests};
    for (size_t i = 0; i < total; i++) {
        uint64_t word;
        memcpy(&word, words + i * sizeof word, sizeof word);
        uint8_t *end = group.spare[i % GROUP_KEYS] + INTEGER_TEXT_BYTES;
        uint8_t *start = write_integer(word, is_signed, end);
        add_to_group(&group, i, start, (size_t)(end - start), start + SHORT_KEY_BYTES);
    }
    return finish_groups(&group, total);
}

INLINE uint64_t position_at(const uint8_t *positions, size_t index, int is_wide) {
    uint64_t wide;
    uint32_t narrow;
    if (is_wide) return memcpy(&wide, positions + index * sizeof wide, sizeof wide), wide;
    return memcpy(&narrow, positions + index * sizeof narrow, sizeof narrow), narrow;
}

static size_t digest_ranges(span_t data, const uint8_t *starts, const uint8_t *stops, int is_wide,
                            size_t total, uint8_t *digests) {
    key_group_t group = {.digests = digests};
    size_t i = 0;
    for (; i < total; i++) {
        uint64_t start = position_at(starts, i, is_wide), stop = position_at(stops, i, is_wide);
        if (start > stop || stop > data.size) break;
        add_to_group(&group, i, data.data + start, (size_t)(stop - start), data.data + data.size);
    }
    return finish_groups(&group, i);
}

static size_t digest_views(const uint8_t *views, size_t total, const Py_buffer *buffers,
                           size_t buffer_count, uint8_t *digests) {
    key_group_t group = {.digests = digests};
    size_t i = 0;
    for (; i < total; i++) {
        struct {
            uint32_t size, prefix, buffer, offset;
        } view;
        memcpy(&view, views + i * VIEW_BYTES, VIEW_BYTES);
        if (view.size <= VIEW_INLINE_BYTES) {
            add_to_group(&group, i, views + i * VIEW_BYTES + sizeof view.size, view.size, views + total * VIEW_BYTES);
            continue;
        }
        if (view.buffer >= buffer_count) break;
        const Py_buffer *buffer = buffers + view.buffer;
        if ((uint64_t)view.offset + view.size > (uint64_t)buffer->len) break;
        const uint8_t *first = buffer->buf;
        add_to_group(&group, i, first + view.offset, view.size, first + buffer->len);
    }
    return finish_groups(&group, i);
}

/* `text` has room for the UTF-8 of one row. */
static size_t digest_utf32(const uint32_t *rows, size_t width, const uint8_t *lengths, size_t total,
                           uint8_t *text, uint8_t *digests) {
    size_t i = 0;
    for (; i < total; i++) {
        uint64_t length = position_at(lengths, i, 1);
        uint8_t *end = length > width ? NULL : write_utf8(rows + i * width, PyUnicode_4BYTE_KIND, length, text);
        if (!end) break;
        digest_key(text, (size_t)(end - text), digests + i * DIGEST_BYTES);
    }
    return i;
}

#endif
