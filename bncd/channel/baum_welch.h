#ifndef BNCD_BAUM_WELCH_H
#define BNCD_BAUM_WELCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    double p, q, g, b;
} Channel;

/* Takes `steps` steps of Baum-Welch from `channel`, in place, and gives the log-likelihood of the
 * result. An outcome is 0 for a lost packet. Returns false if memory runs out. */
bool baum_welch(const uint8_t *outcomes, size_t packets, int steps, Channel *channel, double *log_likelihood);

#endif
