/* A plain Bloom filter's query, shaped like the product's portable one, with three ways from a hash
 * to a position. */
#include "probes.h"

enum { MASK, MODULO, MULTIPLY_SHIFT };

INLINE size_t query(const uint8_t *bits, uint64_t size, unsigned rounds, const uint8_t *digests,
                    size_t total, int way) {
    size_t found = 0;
    for (size_t start = 0; start + QUERY_WINDOW_KEYS <= total; start += QUERY_WINDOW_KEYS) {
        uint16_t keys[QUERY_WINDOW_KEYS];
        uint64_t positions[QUERY_WINDOW_KEYS];
        uint8_t passes[QUERY_WINDOW_KEYS];
        size_t count = QUERY_WINDOW_KEYS;
        for (size_t i = 0; i < count; i++) keys[i] = (uint16_t)i;
        for (unsigned round = 0; round < rounds; round++) {
            for (size_t i = 0; i < count; i++) {
                const uint8_t *digest = digests + (start + keys[i]) * DIGEST_BYTES;
                uint64_t hash = remix(load64(digest) + round * (load64(digest + 8) | 1));
                positions[i] = way == MASK     ? hash & (size - 1)
                               : way == MODULO ? hash % size
                                               : (uint64_t)((unsigned __int128)hash * size >> 64);
                __builtin_prefetch(bits + positions[i] / 8);
            }
            for (size_t i = 0; i < count; i++) passes[i] = bits[positions[i] / 8] >> positions[i] % 8 & 1;
            size_t kept = 0;
            for (size_t i = 0; i < count; i++) {
                keys[kept] = keys[i];
                kept += passes[i];
            }
            count = kept;
        }
        found += count;
    }
    return found;
}

size_t plain(const uint8_t *bits, uint64_t size, unsigned rounds, const uint8_t *digests,
             size_t total, int way) {
    if (way == MASK) return query(bits, size, rounds, digests, total, MASK);
    if (way == MODULO) return query(bits, size, rounds, digests, total, MODULO);
    return query(bits, size, rounds, digests, total, MULTIPLY_SHIFT);
}

size_t portable(const table_t *table, const uint8_t *bits, const uint8_t *digests, uint8_t *present,
                size_t total) {
    return query_layer(table, bits, digests, present, total);
}
