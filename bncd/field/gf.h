/* Arithmetic in GF(256). Nothing declared here knows of Python, so it also builds into test programs. */
#ifndef BNCD_GF_H
#define BNCD_GF_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* x^8 + x^4 + x^3 + x + 1: part of the wire format, and the only one that GFNI multiplies by. */
#define GF_POLYNOMIAL 0x11B

/* targets[t] += sum over s of matrix[t * matrix_stride + s] * sources[s]. No target overlaps another row. */
struct gf_product {
    const uint8_t *matrix;
    size_t matrix_stride;
    const uint8_t *const *sources;
    size_t source_count;
    uint8_t *const *targets;
    size_t target_count;
    size_t length;
};

/* Filled by gf_init. A coefficient's nibble table holds its products with 0x00..0x0F, then 0x00..0xF0. */
extern uint8_t gf_times[256][256];
extern uint8_t gf_inverse[256];
extern uint8_t gf_nibble_times[256][32];

/* Builds the tables and picks the fastest kernel that this CPU has. */
void gf_init(void);

struct gf_kernel {
    const char *name;
    bool (*is_supported)(void);
    void (*add_product)(const struct gf_product *product);
};

extern const struct gf_kernel gf_scalar, gf_avx2, gf_gfni, gf_neon;

/* The kernels of this build, fastest first, then NULL. */
extern const struct gf_kernel *const gf_kernels[];
extern const struct gf_kernel *gf_kernel;

/* False if this build or this CPU lacks the kernel. */
bool gf_use_kernel(const char *name);

void gf_add_product(const struct gf_product *product);

/* target += factor * source */
void gf_add_scaled(uint8_t *target, uint8_t factor, const uint8_t *source, size_t length);

/* Sources that a kernel takes in one pass: 16 full packets fit a 32 KB first-level cache with room to spare. */
#define GF_SOURCES_PER_PASS 16

/* Adds scaled rows of any lengths to one target, gathering those of equal length into one kernel call. */
struct gf_sum {
    uint8_t *target;
    size_t count;
    size_t length;
    uint8_t factors[GF_SOURCES_PER_PASS];
    const uint8_t *sources[GF_SOURCES_PER_PASS];
};

void gf_sum_start(struct gf_sum *sum, uint8_t *target);
void gf_sum_add(struct gf_sum *sum, uint8_t factor, const uint8_t *source, size_t length);
void gf_sum_flush(struct gf_sum *sum);

/* The index of the first non-zero byte from `start` on, or `length` if there is none. */
size_t gf_skip_zeros(const uint8_t *row, size_t start, size_t length);

/* The row's length without its trailing zeros. */
size_t gf_trimmed_length(const uint8_t *row, size_t length);

#endif
