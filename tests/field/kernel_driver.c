/*
 * Runs one kernel, named by the argument, on the products that it reads from standard input. It lets the tests
 * reach kernels that this CPU lacks. A product is four 16-bit numbers (targets, sources, length, misalignment),
 * then the matrix, the sources and the targets. The targets are written back with the product added.
 */
#include "gf.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_ROWS 64
#define MAX_BYTES (1 << 17)
#define UNTOUCHED 0xA5

static _Alignas(64) uint8_t matrix[MAX_ROWS * MAX_ROWS], source_bytes[MAX_BYTES], target_bytes[MAX_BYTES];

static void read_exactly(uint8_t *bytes, size_t length)
{
    if (fread(bytes, 1, length, stdin) != length)
        abort();
}

static void run(size_t target_count, size_t source_count, size_t length, size_t misalignment)
{
    const uint8_t *sources[MAX_ROWS];
    uint8_t *targets[MAX_ROWS];
    for (size_t s = 0; s < source_count; s++)
        sources[s] = source_bytes + misalignment + s * length;
    for (size_t t = 0; t < target_count; t++)
        targets[t] = target_bytes + 1 + misalignment + t * length;
    uint8_t *before = targets[0] - 1, *after = targets[0] + target_count * length;
    *before = *after = UNTOUCHED;

    read_exactly(matrix, target_count * source_count);
    read_exactly(source_bytes + misalignment, source_count * length);
    read_exactly(targets[0], target_count * length);
    gf_add_product(&(struct gf_product){matrix, source_count, sources, source_count, targets, target_count, length});
    if (*before != UNTOUCHED || *after != UNTOUCHED)
        abort();
    fwrite(targets[0], length, target_count, stdout);
}

int main(int argc, char **argv)
{
    gf_init();
    const struct gf_kernel *const *kernel = gf_kernels;
    while (*kernel && strcmp((*kernel)->name, argv[1]) != 0)
        kernel++;
    if (!*kernel)
        return 1;
    gf_kernel = *kernel;

    uint16_t shape[4];
    while (fread(shape, sizeof shape, 1, stdin) == 1)
        run(shape[0], shape[1], shape[2], shape[3]);
    return 0;
}
