/* Digests of the lines of a body. */
#ifndef VSBBF_LINES_H
#define VSBBF_LINES_H

#include "framing.h"

#if defined(__SSE2__) && !defined(VSBBF_PORTABLE)
#include <emmintrin.h>
#define LINES_AT_ONCE (MAX_SPANS - 64)

/* Note the line feeds in whole 64-byte blocks, until there are LINES_AT_ONCE. Returns how many.
 * With memchr, no line could be hashed before the search of the one before had ended. */
INLINE size_t find_feeds(const uint8_t *at, const uint8_t *end, const uint8_t **feeds) {
    size_t count = 0;
    for (; end - at >= 64 && count < LINES_AT_ONCE; at += 64) {
        uint64_t mask = 0;
        for (int part = 0; part < 4; part++) {
            __m128i bytes = _mm_loadu_si128((const __m128i *)at + part);
            mask |= (uint64_t)_mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8('\n')))
                    << 16 * part;
        }
        do { /* four at a time, so that the loop's length is predictable */
            for (int i = 0; i < 4; i++) {
                feeds[count] = at + __builtin_ctzll(mask | UINT64_C(1) << 63);
                count += mask != 0;
                mask &= mask - 1;
            }
        } while (mask);
    }
    return count;
}
#endif

INLINE span_t line_between(const uint8_t *start, const uint8_t *end) {
    size_t size = (size_t)(end - start);
    return (span_t){start, size - (size > 0 && end[-1] == '\r')};
}

static size_t digest_lines(const uint8_t **from, const uint8_t *end, uint8_t *digests, bounds_t most) {
    const uint8_t *at = *from;
    size_t count = 0;
#ifdef LINES_AT_ONCE
    const uint8_t *feeds[MAX_SPANS + 4];
    span_t lines[MAX_SPANS];
    for (size_t found, taken; has_room(most, count, at - *from) && (found = find_feeds(at, end, feeds));) {
        for (taken = 0; taken < found && has_room(most, count + taken, at - *from); taken++) {
            if ((lines[taken] = line_between(at, feeds[taken])).size > most.key_bytes) break;
            at = feeds[taken] + 1;
        }
        digest_many(lines, taken, end, digests + count * DIGEST_BYTES);
        count += taken;
        if (taken < found) break;
    }
#endif
    for (; has_room(most, count, at - *from) && at < end; count++) {
        const uint8_t *feed = memchr(at, '\n', (size_t)(end - at));
        span_t line = line_between(at, feed ? feed : end);
        if (!digest_within(line.data, line.size, most.key_bytes, digests + count * DIGEST_BYTES)) break;
        at = feed ? feed + 1 : end;
    }
    *from = at;
    return count;
}

#endif
