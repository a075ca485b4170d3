#ifndef BNCD_WALK_H
#define BNCD_WALK_H

#include <stddef.h>
#include <stdint.h>

/* Walks a Markov chain, one step and one outcome for each draw, and returns the state that it ends in.
 * `thresholds` has a row for each state: the cumulative chances of (state 0, lost), (state 0, received),
 * (state 1, lost) and so on. */
size_t walk(const double *thresholds, size_t states, size_t state, const double *draws, size_t packets,
            uint8_t *outcomes);

#endif
