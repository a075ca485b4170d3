/* The arithmetic of change detection: a likelihood ratio at each boundary between chunks of packets. */
#include "split.h"

#include <math.h>
#include <stdlib.h>

typedef struct {
    size_t chunks;
    double chunk_packets;
    double *losses; /* by chunk, the latest first */
    double all_losses;
} Record;

static unsigned count_losses(const uint8_t *outcomes, size_t packets)
{
    unsigned lost = 0;
    for (size_t i = 0; i < packets; i++)
        lost += outcomes[i] == 0;
    return lost;
}

static double log_likelihood(double lost, double packets)
{
    if (lost == 0 || lost == packets)
        return 0;
    double loss = lost / packets;
    return lost * log(loss) + (packets - lost) * log(1 - loss);
}

static void find_split(const Record *record, size_t least_chunks, Split *split)
{
    double all_packets = record->chunks * record->chunk_packets;
    double best = -INFINITY, lost_after = 0;
    for (size_t recent = 1; recent < record->chunks; recent++) {
        lost_after += record->losses[recent - 1];
        if (recent < least_chunks)
            continue;
        double packets_after = recent * record->chunk_packets, packets_before = all_packets - packets_after;
        double lost_before = record->all_losses - lost_after;
        double both = log_likelihood(lost_after, packets_after) + log_likelihood(lost_before, packets_before);
        if (both > best) {
            best = both;
            split->recent_chunks = recent;
            split->loss_after = lost_after / packets_after;
            split->loss_before = lost_before / packets_before;
        }
    }
    split->gain = best - log_likelihood(record->all_losses, all_packets);
}

static void measure_bursts(const Record *record, Split *split)
{
    double variation = 0, covariation = 0, independent_variation = 0, previous = 0;
    for (size_t n = 0; n < record->chunks; n++) {
        double loss = n < split->recent_chunks ? split->loss_after : split->loss_before;
        double residual = record->losses[n] - loss * record->chunk_packets;
        variation += residual * residual;
        covariation += residual * previous;
        independent_variation += record->chunk_packets * loss * (1 - loss);
        previous = residual;
    }
    split->dispersion = variation > 0 ? variation / independent_variation : 0;
    split->correlation = variation > 0 ? covariation / variation : 0;
}

bool likeliest_split(const uint8_t *outcomes, size_t packets, size_t chunk, size_t least_chunks, Split *split)
{
    Record record = {.chunks = packets / chunk, .chunk_packets = chunk};
    record.losses = malloc(record.chunks * sizeof(double));
    if (!record.losses)
        return false;
    for (size_t n = 0; n < record.chunks; n++) {
        record.losses[n] = count_losses(outcomes + packets - (n + 1) * chunk, chunk);
        record.all_losses += record.losses[n];
    }
    find_split(&record, least_chunks, split);
    measure_bursts(&record, split);
    free(record.losses);
    return true;
}
