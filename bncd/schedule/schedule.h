/* The scheduler's inner loops. Batches and slots count from 0. */
#ifndef BNCD_SCHEDULE_H
#define BNCD_SCHEDULE_H

#include <stdbool.h>

/* A rank and a batch's place in its block each fit in a byte. */
enum { MAX_RANK = 255, MAX_BATCHES = 255, MAX_PACKETS = 65535 };

/* arrivals.c: the dynamic programme behind the expected rank. */

typedef struct {
    double p, q, g, b;
} Channel;

/* A chance for each state of the link, good then bad. Arithmetic works on both at once. */
typedef double Chance __attribute__((vector_size(2 * sizeof(double)), aligned(sizeof(double))));

/* The chances that, between two packets, the link keeps a state or comes to it from the other. */
typedef struct {
    Chance stays, enters;
} Transition;

/* exactly[i] is the chance that i of a batch's packets have arrived. It is followed only from `lowest`,
 * below which it is negligible, up to `rank`, from which on an arrival adds nothing. */
typedef struct {
    int rank, lowest;
    int packets;
    double expected_rank;
    Chance incomplete; /* the sum of `exactly` */
    Chance exactly[MAX_RANK + 1];
} Arrivals;

double channel_loss(Channel channel);
Transition transition_over(Channel channel, double slots);
void arrivals_start(Arrivals *arrivals, Channel channel, int rank);
/* Copies `from` for a batch of the same or a lower rank. */
void arrivals_copy(Arrivals *to, const Arrivals *from, int rank);
/* Sends one more packet, and returns the rank that it is expected to add. */
double arrivals_send(Arrivals *arrivals, Channel channel, Transition since_last);

/* Up to `max_packets` packets, `depth` slots apart, of a batch of any rank up to `max_rank`. */
typedef struct {
    Channel channel;
    double depth;
    int max_packets, max_rank;
} Series;

/* Fills tails[t][r] with the chance that at least r of t packets arrive. */
void arrival_tails(Series series, double *tails);
/* Fills counts[r] with the number of packets that are each expected to add `least_gain` or more to rank r. */
void worthwhile_packets(Series series, double least_gain, int *counts);
/* Fills [t] of each with that moment of the rank that is left after `hops` hops of t packets. */
void rank_moments(Series series, int hops, double *means, double *variances);

/* interleave.c: Algorithm 1. */

void interleave(const int *counts, int batches, int packets, int *sequence);

/* dispersion.c: the dispersion efficiencies and Algorithm 2. */

typedef enum { PE1, PE2, LN, ATAN, UTILITIES } Utility;

typedef struct {
    bool all_pairs;
    Utility utility;
} Dispersion;

/* Each returns false if memory runs out. */
bool efficiency(const int *sequence, int packets, Dispersion dispersion, double *result);
bool fine_tune(int *sequence, int packets, Dispersion dispersion);

/* plan.c: allocation, and the iteration around it. */

typedef struct {
    int batches, packets;
    int ranks[MAX_BATCHES];
    int sent[MAX_BATCHES];
    Channel channel;
} Block;

typedef struct {
    int counts[MAX_BATCHES];
    int *sequence;
    double expected_rank;
} Plan;

/* Each returns false if memory runs out. `tuning` is NULL to skip Algorithm 2. */
bool allocate_evenly_spaced(const Block *block, double depth, int *counts);
bool plan_block(const Block *block, int iterations, const Dispersion *tuning, Plan *best);

#endif
