/* The field's tables, the choice of kernel, and the row operations built on it. */
#include "gf.h"

#include <string.h>

uint8_t gf_times[256][256];
uint8_t gf_inverse[256];
_Alignas(32) uint8_t gf_nibble_times[256][32];

const struct gf_kernel *const gf_kernels[] = {
#if defined(__x86_64__)
    &gf_gfni,
    &gf_avx2,
#elif defined(__aarch64__)
    &gf_neon,
#endif
    &gf_scalar,
    NULL,
};

const struct gf_kernel *gf_kernel = &gf_scalar;

static uint8_t multiply_by_shifting(unsigned a, unsigned b)
{
    unsigned product = 0;
    for (; b; b >>= 1) {
        if (b & 1)
            product ^= a;
        a <<= 1;
        if (a & 0x100)
            a ^= GF_POLYNOMIAL;
    }
    return (uint8_t)product;
}

void gf_init(void)
{
    for (unsigned a = 0; a < 256; a++) {
        for (unsigned b = 0; b < 256; b++) {
            gf_times[a][b] = multiply_by_shifting(a, b);
            if (gf_times[a][b] == 1)
                gf_inverse[a] = (uint8_t)b;
        }
        for (unsigned nibble = 0; nibble < 16; nibble++) {
            gf_nibble_times[a][nibble] = gf_times[a][nibble];
            gf_nibble_times[a][16 + nibble] = gf_times[a][nibble << 4];
        }
    }
    const struct gf_kernel *const *fastest = gf_kernels;
    while (!(*fastest)->is_supported())
        fastest++;
    gf_kernel = *fastest;
}

bool gf_use_kernel(const char *name)
{
    for (const struct gf_kernel *const *kernel = gf_kernels; *kernel; kernel++) {
        if (strcmp((*kernel)->name, name) == 0 && (*kernel)->is_supported()) {
            gf_kernel = *kernel;
            return true;
        }
    }
    return false;
}

void gf_add_product(const struct gf_product *product)
{
    struct gf_product pass = *product;
    for (size_t done = 0; done < product->source_count; done += GF_SOURCES_PER_PASS) {
        size_t left = product->source_count - done;
        pass.matrix = product->matrix + done;
        pass.sources = product->sources + done;
        pass.source_count = left < GF_SOURCES_PER_PASS ? left : GF_SOURCES_PER_PASS;
        gf_kernel->add_product(&pass);
    }
}

void gf_add_scaled(uint8_t *target, uint8_t factor, const uint8_t *source, size_t length)
{
    gf_kernel->add_product(&(struct gf_product){
        .matrix = &factor,
        .sources = &source,
        .source_count = 1,
        .targets = &target,
        .target_count = 1,
        .length = length,
    });
}

void gf_sum_start(struct gf_sum *sum, uint8_t *target)
{
    sum->target = target;
    sum->count = 0;
    sum->length = 0;
}

void gf_sum_add(struct gf_sum *sum, uint8_t factor, const uint8_t *source, size_t length)
{
    if (factor == 0)
        return;
    if (length != sum->length || sum->count == GF_SOURCES_PER_PASS)
        gf_sum_flush(sum);
    sum->length = length;
    sum->factors[sum->count] = factor;
    sum->sources[sum->count] = source;
    sum->count++;
}

void gf_sum_flush(struct gf_sum *sum)
{
    if (sum->count == 0)
        return;
    gf_kernel->add_product(&(struct gf_product){
        .matrix = sum->factors,
        .sources = sum->sources,
        .source_count = sum->count,
        .targets = &sum->target,
        .target_count = 1,
        .length = sum->length,
    });
    sum->count = 0;
}

static bool word_is_zero(const uint8_t *bytes)
{
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return word == 0;
}

size_t gf_skip_zeros(const uint8_t *row, size_t start, size_t length)
{
    while (start + sizeof(uint64_t) <= length && word_is_zero(row + start))
        start += sizeof(uint64_t);
    while (start < length && row[start] == 0)
        start++;
    return start;
}

size_t gf_trimmed_length(const uint8_t *row, size_t length)
{
    while (length >= sizeof(uint64_t) && word_is_zero(row + length - sizeof(uint64_t)))
        length -= sizeof(uint64_t);
    while (length > 0 && row[length - 1] == 0)
        length--;
    return length;
}
