/* Coupled activation: from digests to bits. docs/algorithm.md defines it and fallback.py mirrors it. */
#ifndef VSBBF_PROBES_H
#define VSBBF_PROBES_H

#include "murmur3.h"

#define POINT_BITS 52  /* points are fixed-point: the layer's length, scaled to this many bits */
#define MAX_PROBES 64
#define REMIX UINT64_C(0xd6e8feb86659fd93)
#define QUERY_WINDOW_KEYS 256
#define INSERT_WINDOW_PROBES 512
#define FEW_KEYS 8

/* The layout of kernel/layer_table.py. A block is found by the highest bit in which a point and `end`
 * differ. Where there is no block, or it was dropped, the mask is 0 and the point is skipped. */
typedef struct {
    uint64_t end, stride, salt;
    uint64_t offset[POINT_BITS], mask[POINT_BITS], ones[POINT_BITS];
} table_t;

/* Whether this buffer is a table by which probing stays inside `size_bytes` and within MAX_PROBES. */
static int is_table_for(const void *buffer, size_t buffer_bytes, size_t size_bytes) {
    if (buffer_bytes != sizeof(table_t) || (uintptr_t)buffer % sizeof(uint64_t) != 0) return 0;
    const table_t *table = buffer;
    uint64_t highest = 0, all = 0;
    for (int block = 0; block < POINT_BITS; block++) {
        uint64_t last = table->offset[block] + table->mask[block];
        highest = last > highest ? last : highest;
        all |= table->offset[block] | table->mask[block];
    }
    return all >> POINT_BITS == 0 && highest / 64 < size_bytes / 8 &&
           table->end >> (POINT_BITS - 1) == 1 && table->stride <= UINT64_C(1) << 62 &&
           table->stride >= (table->end + MAX_PROBES - 1) / MAX_PROBES;
}

INLINE unsigned most_probes(const table_t *table) {
    return (unsigned)((table->end + table->stride - 1) / table->stride);
}

/* floor(u * stride), where u is the top half of h2 read as a fraction. */
INLINE uint64_t first_point(uint64_t h2, uint64_t stride) {
    uint64_t u = h2 >> 32;
    return u * (stride >> 32) + (u * (stride & UINT32_MAX) >> 32);
}

/* A point past the end lands on entry 0, which never holds a block. */
INLINE unsigned block_of(uint64_t point, uint64_t end) {
    return 63 ^ (unsigned)__builtin_clzll(((point < end ? point : end) ^ end) | 1);
}

/* The block that every point of this round falls in, or -1 if that depends on the key. */
INLINE int fixed_block(const table_t *table, unsigned round) {
    unsigned block = block_of(round * table->stride, table->end);
    return block == block_of((round + 1) * table->stride - 1, table->end) ? (int)block : -1;
}

/* Plain double hashing repeats its low bits in small blocks; this breaks the pattern. */
INLINE uint64_t remix(uint64_t x) {
    x = (x ^ x >> 32) * REMIX;
    return x ^ x >> 32;
}

INLINE uint64_t position_in(const table_t *table, unsigned block, uint64_t hash) {
    return table->offset[block] + (remix(hash) & table->mask[block]);
}

/* A query waits for memory once in each round. With FEW_KEYS that is nearly all its time, so it pays
 * to ask for every probe first, needed or not. */
INLINE void prefetch_probes(const table_t *table, const uint8_t *bits, const uint8_t *digests,
                            size_t total) {
    for (const uint8_t *digest = digests; total--; digest += DIGEST_BYTES) {
        uint64_t hash = load64(digest) + table->salt, h2 = load64(digest + 8);
        for (uint64_t point = first_point(h2, table->stride); point < table->end; point += table->stride) {
            __builtin_prefetch(bits + position_in(table, block_of(point, table->end), hash) / 8);
            hash += h2 | 1;
        }
    }
}

/* One round of a query: test probe `round` of the listed keys and keep those that pass. All
 * addresses are prefetched before any is read, and nothing branches on a bit. */
INLINE size_t query_round(const table_t *table, const uint8_t *bits, const uint8_t *digests,
                          uint16_t *keys, size_t count, unsigned round, int fixed) {
    const uint64_t end = table->end, stride = table->stride, salt = table->salt;
    uint64_t positions[QUERY_WINDOW_KEYS];
    uint8_t passes[QUERY_WINDOW_KEYS];
    for (size_t i = 0; i < count; i++) {
        const uint8_t *digest = digests + (size_t)keys[i] * DIGEST_BYTES;
        uint64_t h1 = load64(digest), h2 = load64(digest + 8);
        unsigned block =
            fixed >= 0 ? (unsigned)fixed : block_of(first_point(h2, stride) + round * stride, end);
        positions[i] = position_in(table, block, h1 + salt + round * (h2 | 1));
        if (fixed < 0) passes[i] = table->mask[block] == 0;
        __builtin_prefetch(bits + positions[i] / 8);
    }
    for (size_t i = 0; i < count; i++)
        passes[i] = (bits[positions[i] / 8] >> positions[i] % 8 | (fixed < 0 && passes[i])) & 1;
    /* In the loop above, each store's address would wait for a bit from memory: 30% slower. */
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        keys[kept] = keys[i];
        kept += passes[i];
    }
    return kept;
}

/* Flag the keys that the layer may hold, passing over those already flagged. Returns how many
 * it flagged. */
static size_t query_layer(const table_t *table, const uint8_t *bits, const uint8_t *digests,
                          uint8_t *present, size_t total) {
    const unsigned rounds = most_probes(table);
    size_t found = 0;
    for (size_t start = 0; start < total; start += QUERY_WINDOW_KEYS) {
        size_t width = total - start < QUERY_WINDOW_KEYS ? total - start : QUERY_WINDOW_KEYS;
        const uint8_t *window = digests + start * DIGEST_BYTES;
        uint16_t keys[QUERY_WINDOW_KEYS];
        size_t count = 0;
        for (size_t i = 0; i < width; i++) {
            keys[count] = (uint16_t)i;
            count += !present[start + i];
        }
        for (unsigned round = 0; round < rounds && count > 0; round++) {
            int fixed = fixed_block(table, round);
            if (fixed < 0)
                count = query_round(table, bits, window, keys, count, round, -1);
            else if (table->mask[fixed] != 0)
                count = query_round(table, bits, window, keys, count, round, fixed);
        }
        for (size_t i = 0; i < count; i++) present[start + keys[i]] = 1;
        found += count;
    }
    return found;
}

/* Set the bits of the unflagged keys in order, and flag those that changed none. Stops after
 * `limit` keys that did. Returns how many keys it dealt with; `*added` is how many were new. */
static size_t insert_layer(table_t *table, uint8_t *restrict bits, const uint8_t *digests,
                           uint8_t *restrict present, size_t total, size_t limit, size_t *added) {
    const uint64_t end = table->end, stride = table->stride, salt = table->salt;
    const unsigned rounds = most_probes(table);
    const size_t window_keys = INSERT_WINDOW_PROBES / rounds;
    size_t next = 0, fresh = 0;
    while (next < total && fresh < limit) {
        uint64_t positions[INSERT_WINDOW_PROBES];
        uint8_t blocks[INSERT_WINDOW_PROBES];
        size_t keys[INSERT_WINDOW_PROBES];
        size_t wanted = limit - fresh < window_keys ? limit - fresh : window_keys, count = 0;
        for (; next < total && count < wanted; next++) {
            keys[count] = next;
            count += !present[next];
        }
        for (size_t i = 0, probe = 0; i < count; i++) {
            const uint8_t *digest = digests + keys[i] * DIGEST_BYTES;
            uint64_t hash = load64(digest) + salt, h2 = load64(digest + 8);
            uint64_t point = first_point(h2, stride);
            for (unsigned round = 0; round < rounds; round++, probe++) {
                unsigned block = block_of(point, end);
                blocks[probe] = (uint8_t)block;
                positions[probe] = position_in(table, block, hash);
                __builtin_prefetch(bits + positions[probe] / 8, 1);
                point += stride;
                hash += h2 | 1;
            }
        }
        for (size_t i = 0, probe = 0; i < count; i++) {
            unsigned changed = 0;
            for (unsigned round = 0; round < rounds; round++, probe++) {
                uint8_t *byte = bits + positions[probe] / 8;
                unsigned shift = positions[probe] % 8, before = *byte;
                unsigned flip = ~before >> shift & (unsigned)table->mask[blocks[probe]] & 1;
                *byte = (uint8_t)(before | flip << shift);
                table->ones[blocks[probe]] += flip;
                changed |= flip;
            }
            present[keys[i]] = !changed;
            fresh += changed;
        }
    }
    *added = fresh;
    return next;
}

#endif
