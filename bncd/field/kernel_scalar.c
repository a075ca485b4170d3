/* One table look-up a byte: for any CPU, and for rows shorter than a vector. */
#include "gf.h"

static void add_product(const struct gf_product *product)
{
    size_t length = product->length;
    for (size_t t = 0; t < product->target_count; t++) {
        uint8_t *target = product->targets[t];
        for (size_t s = 0; s < product->source_count; s++) {
            const uint8_t *times_factor = gf_times[product->matrix[t * product->matrix_stride + s]];
            const uint8_t *source = product->sources[s];
            for (size_t i = 0; i < length; i++)
                target[i] ^= times_factor[source[i]];
        }
    }
}

static bool is_supported(void)
{
    return true;
}

const struct gf_kernel gf_scalar = {"scalar", is_supported, add_product};
