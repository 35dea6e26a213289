/* Little-endian words at any alignment, so that every platform sets the same bits. */
#ifndef VSBBF_LITTLE_ENDIAN_H
#define VSBBF_LITTLE_ENDIAN_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
#define LITTLE32(x) __builtin_bswap32(x)
#define LITTLE64(x) __builtin_bswap64(x)
#else
#define LITTLE32(x) (x)
#define LITTLE64(x) (x)
#endif

INLINE uint32_t load32(const uint8_t *p) {
    uint32_t word;
    memcpy(&word, p, sizeof word);
    return LITTLE32(word);
}

INLINE uint64_t load64(const uint8_t *p) {
    uint64_t word;
    memcpy(&word, p, sizeof word);
    return LITTLE64(word);
}

INLINE void store64(uint8_t *p, uint64_t word) {
    word = LITTLE64(word);
    memcpy(p, &word, sizeof word);
}

#endif
