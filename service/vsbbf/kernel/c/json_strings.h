/* Digests of a JSON array of plain strings, which are their own UTF-8: ASCII without escapes.
 * Any other text is left to a real parser. */
#ifndef VSBBF_JSON_STRINGS_H
#define VSBBF_JSON_STRINGS_H

#include "murmur3.h"

#define EACH_BYTE(x) (UINT64_C(0x0101010101010101) * (x))

/* How many strings the text holds if it is such an array, or 0 if it plainly is none. */
static size_t count_strings(const uint8_t *at, const uint8_t *end) {
    size_t quotes = 0;
    while (at < end) { /* in runs short enough for byte-wide sums, which compilers vectorize */
        size_t size = end - at < 240 ? (size_t)(end - at) : 240;
        uint8_t found = 0, unusual = 0;
        for (size_t i = 0; i < size; i++) {
            found += at[i] == '"';
            unusual |= (at[i] & 0x80) | (at[i] == '\\');
        }
        if (unusual) return 0;
        quotes += found;
        at += size;
    }
    return quotes / 2;
}

INLINE const uint8_t *skip_space(const uint8_t *at, const uint8_t *end) {
    while (at < end && (*at == ' ' || *at == '\n' || *at == '\r' || *at == '\t')) at++;
    return at;
}

/* What follows `token`, if only white space comes before it. Otherwise NULL. */
INLINE const uint8_t *read_token(const uint8_t *at, const uint8_t *end, uint8_t token) {
    if (at < end && *at == token) return at + 1;
    at = skip_space(at, end);
    return at < end && *at == token ? at + 1 : NULL;
}

/* The first quote or control character in ASCII text, or `end`. */
INLINE const uint8_t *find_stop(const uint8_t *at, const uint8_t *end) {
    for (; end - at >= 8; at += 8) {
        /* Only such a byte starts a borrow, so the lowest high bit is never a false one. */
        uint64_t word = load64(at);
        uint64_t borrows = (word - EACH_BYTE(' ')) | ((word ^ EACH_BYTE('"')) - EACH_BYTE(1));
        if (borrows &= EACH_BYTE(0x80)) return at + __builtin_ctzll(borrows) / 8;
    }
    while (at < end && *at >= ' ' && *at != '"') at++;
    return at;
}

/* Whether the text is an array of `total` strings (from count_strings) that are none too long. */
static int digest_strings(const uint8_t *at, const uint8_t *end, size_t total, size_t longest,
                          uint8_t *digests) {
    span_t keys[MAX_SPANS];
    for (size_t done = 0, count; done < total; done += count) {
        for (count = 0; count < MAX_SPANS && done + count < total; count++) {
            if (!(at = read_token(at, end, done + count ? ',' : '['))) return 0;
            if (!(at = read_token(at, end, '"'))) return 0;
            const uint8_t *stop = find_stop(at, end);
            if (stop == end || *stop != '"' || (size_t)(stop - at) > longest) return 0;
            keys[count] = (span_t){at, (size_t)(stop - at)};
            at = stop + 1;
        }
        digest_many(keys, count, end, digests + done * DIGEST_BYTES);
    }
    return read_token(at, end, ']') == end;
}

#endif
