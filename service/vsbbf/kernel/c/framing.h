/* What the readers of framed keys share, and the reader of length-prefixed ones. */
#ifndef VSBBF_FRAMING_H
#define VSBBF_FRAMING_H

#include "murmur3.h"

#define SLICE_BYTES (1 << 20)

typedef struct {
    size_t keys, key_bytes;
} bounds_t;

/* Hash a slice of keys from `*from`, which moves past them. Returns how many. */
typedef size_t framing_fn(const uint8_t **from, const uint8_t *end, uint8_t *digests, bounds_t most);

INLINE int has_room(bounds_t most, size_t keys, ptrdiff_t bytes) {
    return keys < most.keys && bytes < SLICE_BYTES;
}

INLINE int digest_within(const void *key, size_t size, size_t longest, uint8_t *digest) {
    if (size > longest) return 0;
    digest_key(key, size, digest);
    return 1;
}

static size_t digest_prefixed(const uint8_t **from, const uint8_t *end, uint8_t *digests,
                              bounds_t most) {
    const uint8_t *at = *from;
    size_t count = 0;
    for (; has_room(most, count, at - *from) && end - at >= 4; count++) {
        size_t size = load32(at);
        if (size > (size_t)(end - at - 4)) break;
        if (!digest_within(at + 4, size, most.key_bytes, digests + count * DIGEST_BYTES)) break;
        at += 4 + size;
    }
    *from = at;
    return count;
}

#endif
