/* What the AVX2 code shares. It is compiled always, and run only where the processor has it. */
#ifndef VSBBF_AVX2_H
#define VSBBF_AVX2_H

#include <immintrin.h>

#include "little_endian.h"

#define AVX2 __attribute__((target("avx2,bmi,bmi2,lzcnt,popcnt")))
#define LANES 4

#define LOAD(p) _mm256_loadu_si256((const __m256i *)(p))
#define STORE(p, v) _mm256_storeu_si256((__m256i *)(p), v)
#define SPLAT(x) _mm256_set1_epi64x((long long)(x))

AVX2 INLINE __m256i multiply_lanes(__m256i x, uint64_t factor) {
    __m256i cross = _mm256_add_epi64(_mm256_mul_epu32(_mm256_srli_epi64(x, 32), SPLAT(factor)),
                                     _mm256_mul_epu32(x, SPLAT(factor >> 32)));
    return _mm256_add_epi64(_mm256_mul_epu32(x, SPLAT(factor)), _mm256_slli_epi64(cross, 32));
}

#endif
