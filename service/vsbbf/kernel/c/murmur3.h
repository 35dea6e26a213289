/* MurmurHash3 x64 128 with seed 0 (the algorithm is Austin Appleby's): a key's digest. */
#ifndef VSBBF_MURMUR3_H
#define VSBBF_MURMUR3_H

#include "little_endian.h"

#define DIGEST_BYTES 16

#define MURMUR_C1 UINT64_C(0x87c37b91114253d5)
#define MURMUR_C2 UINT64_C(0x4cf5ad432745937f)
#define BLOCK_C1 0x52dce729
#define BLOCK_C2 0x38495ab5
#define AVALANCHE_C1 UINT64_C(0xff51afd7ed558ccd)
#define AVALANCHE_C2 UINT64_C(0xc4ceb9fe1a85ec53)

INLINE uint64_t rotate_left(uint64_t x, int by) { return x << by | x >> (64 - by); }
INLINE uint64_t scramble_low(uint64_t x) { return rotate_left(x * MURMUR_C1, 31) * MURMUR_C2; }
INLINE uint64_t scramble_high(uint64_t x) { return rotate_left(x * MURMUR_C2, 33) * MURMUR_C1; }

INLINE uint64_t avalanche(uint64_t x) {
    x = (x ^ x >> 33) * AVALANCHE_C1;
    x = (x ^ x >> 33) * AVALANCHE_C2;
    return x ^ x >> 33;
}

/* 1 to 8 bytes as a little-endian word. Overlapping loads spare a branch per length and never
 * read past the key. */
INLINE uint64_t load_short(const uint8_t *p, size_t size) {
    if (size >= 4) return load32(p) | (uint64_t)load32(p + size - 4) << 8 * (size - 4);
    return p[0] | (uint64_t)p[size / 2] << 8 * (size / 2) | (uint64_t)p[size - 1] << 8 * (size - 1);
}

INLINE void digest_key(const uint8_t *key, size_t size, uint8_t *digest) {
    uint64_t h1 = 0, h2 = 0;
    size_t left = size;
    for (; left >= 16; left -= 16, key += 16) {
        h1 = (rotate_left(h1 ^ scramble_low(load64(key)), 27) + h2) * 5 + BLOCK_C1;
        h2 = (rotate_left(h2 ^ scramble_high(load64(key + 8)), 31) + h1) * 5 + BLOCK_C2;
    }
    if (left > 8) {
        h1 ^= scramble_low(load64(key));
        h2 ^= scramble_high(load64(key + left - 8) >> 8 * (16 - left));
    } else if (left > 0) {
        h1 ^= scramble_low(load_short(key, left));
    }
    h1 ^= size;
    h2 ^= size;
    h1 += h2;
    h2 += h1;
    h1 = avalanche(h1);
    h2 = avalanche(h2);
    h1 += h2;
    store64(digest, h1);
    store64(digest + 8, h1 + h2);
}

#define MAX_SPANS 320
#define SHORT_KEY_BYTES 32 /* a short key has fewer */

typedef struct {
    const uint8_t *data;
    size_t size;
} span_t;

/* Hash up to MAX_SPANS keys that lie in order in a buffer, which can be read up to `end`. If that is
 * NULL, they may lie anywhere, and SHORT_KEY_BYTES can be read from the start of each. */
typedef void spans_fn(const span_t *keys, size_t count, const uint8_t *end, uint8_t *digests);

static void digest_spans(const span_t *keys, size_t count, const uint8_t *end, uint8_t *digests) {
    for (size_t i = 0; i < count; i++) digest_key(keys[i].data, keys[i].size, digests + i * DIGEST_BYTES);
}

static spans_fn *digest_many = digest_spans;

#endif
