/* Multiplies 32 bytes at once, by looking up each nibble's product with a byte shuffle. */
#include "gf.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define KERNEL __attribute__((target("avx2")))

/* Eight sums, four operand halves, two tables, the nibble mask and one to spare fill the 16 registers. */
#define TILE_VECTORS 2

typedef __m256i vector;

typedef struct {
    vector low, high;
} operand, factor;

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
    vector nibble = _mm256_set1_epi8(0x0F);
    return (operand){bytes & nibble, _mm256_srli_epi64(bytes, 4) & nibble};
}

KERNEL static inline factor make_factor(uint8_t coefficient)
{
    const __m128i *tables = (const __m128i *)gf_nibble_times[coefficient];
    return (factor){_mm256_broadcastsi128_si256(tables[0]), _mm256_broadcastsi128_si256(tables[1])};
}

KERNEL static inline vector add_times(vector sum, factor tables, operand nibbles)
{
    return sum ^ _mm256_shuffle_epi8(tables.low, nibbles.low) ^ _mm256_shuffle_epi8(tables.high, nibbles.high);
}

#include "tiles.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx2");
}

const struct gf_kernel gf_avx2 = {"avx2", is_supported, add_product};
#endif
