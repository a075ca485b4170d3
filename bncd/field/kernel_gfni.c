/* Multiplies 32 bytes at once, with the instruction that recent x86 CPUs have for this very field. */
#include "gf.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define KERNEL __attribute__((target("avx2,gfni")))

/* Eight sums, two operands and a factor leave some of the 16 registers to spare; twelve sums would not. */
#define TILE_VECTORS 2

typedef __m256i vector, operand, factor;

KERNEL static inline vector load(const uint8_t *bytes)
{
    return _mm256_loadu_si256((const __m256i_u *)bytes);
}

KERNEL static inline void store(uint8_t *bytes, vector value)
{
    _mm256_storeu_si256((__m256i_u *)bytes, value);
}

KERNEL static inline operand make_operand(vector bytes)
{
    return bytes;
}

KERNEL static inline factor make_factor(uint8_t coefficient)
{
    return _mm256_set1_epi8((char)coefficient);
}

KERNEL static inline vector add_times(vector sum, factor coefficient, operand bytes)
{
    return sum ^ _mm256_gf2p8mul_epi8(coefficient, bytes);
}

#include "tiles.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("gfni");
}

const struct gf_kernel gf_gfni = {"gfni", is_supported, add_product};
#endif
