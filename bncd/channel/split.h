#ifndef BNCD_SPLIT_H
#define BNCD_SPLIT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    size_t recent_chunks; /* after the split */
    double gain;          /* in log-likelihood, of a loss rate for each side over one for both */
    double loss_before, loss_after;
    /* Of the chunks' losses around their own side's mean: */
    double dispersion;  /* the variance, over that of independent loss */
    double correlation; /* between neighbours */
} Split;

/* Counts losses in chunks, from the latest outcome back, and finds where two loss rates explain them best.
 * There must be more than `least_chunks` chunks, and at least that many come after the split.
 * An outcome is 0 for a lost packet. Returns false if memory runs out. */
bool likeliest_split(const uint8_t *outcomes, size_t packets, size_t chunk, size_t least_chunks, Split *split);

#endif
