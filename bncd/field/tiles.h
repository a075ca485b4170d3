/*
 * The loops that all vector kernels share. They work on a tile of a few targets by a few vectors, whose sums
 * stay in registers while every source passes by. A kernel defines these, then includes this file:
 *
 *   KERNEL                            attributes that let a function use the kernel's instructions
 *   TILE_VECTORS                      a tile's width, as its registers allow
 *   vector, load, store               a register of bytes, which takes ^ and &; unaligned access
 *   operand, make_operand             a source vector, ready to be multiplied
 *   factor, make_factor               a coefficient, likewise
 *   add_times(sum, factor, operand)   sum + factor * operand
 */

#define TILE_TARGETS 4

/* Inlining makes a tile's shape constant, so that its loops unroll and its arrays become registers. */
#define INLINED KERNEL static inline __attribute__((always_inline))

/* Loaded at the right offset, this masks out all but a vector's last few bytes. */
static const uint8_t TAIL_MASKS[2 * sizeof(vector)] = {[sizeof(vector)... 2 * sizeof(vector) - 1] = 0xFF};

INLINED void add_tile(const struct gf_product *product, size_t first_target, size_t targets, size_t offset,
                      size_t vectors, const uint8_t *mask)
{
    const uint8_t *matrix = product->matrix + first_target * product->matrix_stride;
    vector sums[TILE_TARGETS][TILE_VECTORS] = {0};

    for (size_t s = 0; s < product->source_count; s++) {
        operand operands[TILE_VECTORS];
        for (size_t v = 0; v < vectors; v++)
            operands[v] = make_operand(load(product->sources[s] + offset + v * sizeof(vector)));
        for (size_t t = 0; t < targets; t++) {
            factor coefficient = make_factor(matrix[t * product->matrix_stride + s]);
            for (size_t v = 0; v < vectors; v++)
                sums[t][v] = add_times(sums[t][v], coefficient, operands[v]);
        }
    }

    for (size_t t = 0; t < targets; t++) {
        uint8_t *target = product->targets[first_target + t] + offset;
        for (size_t v = 0; v < vectors; v++) {
            vector sum = sums[t][v];
            if (mask)
                sum &= load(mask);
            store(target + v * sizeof(vector), load(target + v * sizeof(vector)) ^ sum);
        }
    }
}

INLINED void add_to_targets(const struct gf_product *product, size_t first_target, size_t targets)
{
    size_t length = product->length;
    size_t offset = 0;
    for (; offset + TILE_VECTORS * sizeof(vector) <= length; offset += TILE_VECTORS * sizeof(vector))
        add_tile(product, first_target, targets, offset, TILE_VECTORS, NULL);
    for (; offset + sizeof(vector) <= length; offset += sizeof(vector))
        add_tile(product, first_target, targets, offset, 1, NULL);

    /* The last vector ends where the row does, so it overlaps bytes that are done. */
    if (offset < length)
        add_tile(product, first_target, targets, length - sizeof(vector), 1, TAIL_MASKS + (length - offset));
}

KERNEL static void add_product(const struct gf_product *shared)
{
    if (shared->length < sizeof(vector)) {
        gf_scalar.add_product(shared);
        return;
    }
    /* A private copy, which the compiler knows that no store to a target can change. */
    const struct gf_product product = *shared;
    size_t target = 0;
    for (; target + TILE_TARGETS <= product.target_count; target += TILE_TARGETS)
        add_to_targets(&product, target, TILE_TARGETS);
    for (; target < product.target_count; target++)
        add_to_targets(&product, target, 1);
}
