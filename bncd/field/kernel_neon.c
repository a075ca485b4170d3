/* Multiplies 16 bytes at once, by looking up each nibble's product with a table instruction. */
#include "gf.h"

#if defined(__aarch64__)
#include <arm_neon.h>

#define KERNEL

/* Eight sums, four operand halves and all four targets' tables fit the 32 registers in any order of loading. */
#define TILE_VECTORS 2

typedef uint8x16_t vector;

typedef struct {
    vector low, high;
} operand, factor;

static inline vector load(const uint8_t *bytes)
{
    return vld1q_u8(bytes);
}

static inline void store(uint8_t *bytes, vector value)
{
    vst1q_u8(bytes, value);
}

static inline operand make_operand(vector bytes)
{
    return (operand){bytes & vdupq_n_u8(0x0F), vshrq_n_u8(bytes, 4)};
}

static inline factor make_factor(uint8_t coefficient)
{
    return (factor){load(gf_nibble_times[coefficient]), load(gf_nibble_times[coefficient] + 16)};
}

static inline vector add_times(vector sum, factor tables, operand nibbles)
{
    return sum ^ vqtbl1q_u8(tables.low, nibbles.low) ^ vqtbl1q_u8(tables.high, nibbles.high);
}

#include "tiles.h"

/* NEON is part of every 64-bit ARM CPU that Linux distributions run on. */
static bool is_supported(void)
{
    return true;
}

const struct gf_kernel gf_neon = {"neon", is_supported, add_product};
#endif
