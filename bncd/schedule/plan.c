/* AR-IBI: allocate packets to batches, interleave them, and repeat with the depths that resulted. */
#include <stdlib.h>
#include <string.h>

#include "schedule.h"

/* On a link thought lossless every spare packet would look worthless, and go to no batch in particular. */
static const double LOSS_FLOOR = 1e-4;

/* Gains that differ by less than this differ by rounding alone. */
static const double ROUNDING = 1e-12;

/* Most gaps within a batch are short, so their transitions are worked out once for the plan. */
enum { SHORT_GAPS = 32 };

/* What one batch would gain from its next packet. */
typedef struct {
    double gain;
    int packets, batch;
} Bid;

typedef struct {
    const Block *block;
    Channel channel;
    double arrival_chance;
    Transition over_short_gap[SHORT_GAPS];
    Arrivals *before;  /* by batch, after the packets already sent */
    Arrivals *working; /* by batch */
} Planner;

static void planner_close(Planner *planner)
{
    free(planner->before);
}

/* Packets already sent are taken to be a block's depth apart, so one programme serves every batch. */
static void account_for_sent(Planner *planner)
{
    const Block *block = planner->block;
    int top_rank = 0;
    for (int batch = 0; batch < block->batches; batch++)
        if (block->ranks[batch] > top_rank)
            top_rank = block->ranks[batch];
    Transition transition = transition_over(planner->channel, block->batches);
    Arrivals shared;
    arrivals_start(&shared, planner->channel, top_rank);
    for (int waiting = block->batches; waiting > 0;) {
        for (int batch = 0; batch < block->batches; batch++) {
            if (block->sent[batch] == shared.packets) {
                arrivals_copy(&planner->before[batch], &shared, block->ranks[batch]);
                waiting--;
            }
        }
        arrivals_send(&shared, planner->channel, transition);
    }
}

static bool planner_open(Planner *planner, const Block *block)
{
    planner->block = block;
    planner->channel = block->channel;
    if (channel_loss(block->channel) < LOSS_FLOOR)
        planner->channel = (Channel){LOSS_FLOOR, 1 - LOSS_FLOOR, 0, 1};
    planner->arrival_chance = 1 - channel_loss(planner->channel);
    planner->before = malloc(2 * block->batches * sizeof(Arrivals));
    if (!planner->before)
        return false;
    planner->working = planner->before + block->batches;
    for (int gap = 1; gap < SHORT_GAPS && gap <= block->packets + block->batches; gap++)
        planner->over_short_gap[gap] = transition_over(planner->channel, gap);
    account_for_sent(planner);
    return true;
}

static void rewind_batches(Planner *planner)
{
    for (int batch = 0; batch < planner->block->batches; batch++)
        arrivals_copy(&planner->working[batch], &planner->before[batch], planner->block->ranks[batch]);
}

static Bid next_bid(Planner *planner, int batch, Transition transition)
{
    Arrivals *arrivals = &planner->working[batch];
    int packets = arrivals->packets;
    if (arrivals->rank == 0)
        return (Bid){-1, arrivals->packets++, batch};
    double gain = arrivals_send(arrivals, planner->channel, transition);
    /* Bids are tied while every arrival adds rank, and again once none does. */
    if (gain > planner->arrival_chance - ROUNDING)
        gain = planner->arrival_chance;
    return (Bid){gain < ROUNDING ? 0 : gain, packets, batch};
}

/* A tie goes to the batch with the fewest packets, and then to the first. */
static bool outbids(Bid one, Bid other)
{
    if (one.gain != other.gain)
        return one.gain > other.gain;
    return one.packets != other.packets ? one.packets < other.packets : one.batch < other.batch;
}

/* Adds a bid to a queue that is sorted best first. A batch's next bid usually belongs near the back. */
static void enqueue(Bid *queue, int length, Bid bid)
{
    for (; length > 0 && outbids(bid, queue[length - 1]); length--)
        queue[length] = queue[length - 1];
    queue[length] = bid;
}

/* The expected rank is concave in a batch's packets, so the greedy choice is the best one. */
static void allocate(Planner *planner, const double *depths, int *counts)
{
    const Block *block = planner->block;
    int batches = block->batches;
    Transition transitions[MAX_BATCHES];
    Bid storage[2 * MAX_BATCHES], *queue = storage;
    rewind_batches(planner);
    for (int batch = 0; batch < batches; batch++) {
        counts[batch] = 0;
        transitions[batch] = transition_over(planner->channel, depths[batch]);
        enqueue(queue, batch, next_bid(planner, batch, transitions[batch]));
    }
    for (int packet = 0; packet < block->packets; packet++) {
        /* Taking the best bid moves the queue along its storage. */
        if (queue == storage + MAX_BATCHES)
            queue = memcpy(storage, queue, batches * sizeof(Bid));
        int batch = queue++->batch;
        counts[batch]++;
        enqueue(queue, batches - 1, next_bid(planner, batch, transitions[batch]));
    }
}

static Transition over_gap(const Planner *planner, int gap)
{
    return gap < SHORT_GAPS ? planner->over_short_gap[gap] : transition_over(planner->channel, gap);
}

/* Returns the mean expected rank with the sequence's true gaps, and gives its pseudo interleaver depths. */
static double evaluate(Planner *planner, const Plan *plan, double *depths)
{
    const Block *block = planner->block;
    int first[MAX_BATCHES], last[MAX_BATCHES];
    rewind_batches(planner);
    for (int batch = 0; batch < block->batches; batch++)
        first[batch] = last[batch] = -1;
    for (int slot = 0; slot < block->packets; slot++) {
        int batch = plan->sequence[slot];
        int gap = first[batch] < 0 ? block->batches : slot - last[batch];
        arrivals_send(&planner->working[batch], planner->channel, over_gap(planner, gap));
        if (first[batch] < 0)
            first[batch] = slot;
        last[batch] = slot;
    }
    double total = 0;
    for (int batch = 0; batch < block->batches; batch++) {
        int gaps = plan->counts[batch] - 1;
        depths[batch] = gaps > 0 ? (double)(last[batch] - first[batch]) / gaps : 1;
        total += planner->working[batch].expected_rank;
    }
    return total / block->batches;
}

static void fill(double *depths, int batches, double depth)
{
    for (int batch = 0; batch < batches; batch++)
        depths[batch] = depth;
}

static bool iterate(Planner *planner, int iterations, const Dispersion *tuning, Plan *trial, Plan *best)
{
    const Block *block = planner->block;
    size_t counts_size = block->batches * sizeof(int);
    double depths[MAX_BATCHES];
    /* The paper starts at depth 1, which needs one more iteration to get as far. */
    fill(depths, block->batches, block->batches);
    for (int iteration = 0; iteration < iterations; iteration++) {
        allocate(planner, depths, trial->counts);
        if (iteration > 0 && memcmp(trial->counts, best->counts, counts_size) == 0)
            break;
        interleave(trial->counts, block->batches, block->packets, trial->sequence);
        if (tuning && !fine_tune(trial->sequence, block->packets, *tuning))
            return false;
        trial->expected_rank = evaluate(planner, trial, depths);
        if (iteration == 0 || trial->expected_rank > best->expected_rank) {
            best->expected_rank = trial->expected_rank;
            memcpy(best->counts, trial->counts, counts_size);
            memcpy(best->sequence, trial->sequence, block->packets * sizeof(int));
        }
    }
    return true;
}

bool plan_block(const Block *block, int iterations, const Dispersion *tuning, Plan *best)
{
    Planner planner;
    if (!planner_open(&planner, block))
        return false;
    Plan trial;
    trial.sequence = malloc((block->packets + 1) * sizeof(int));
    bool done = trial.sequence && iterate(&planner, iterations, tuning, &trial, best);
    free(trial.sequence);
    planner_close(&planner);
    return done;
}

bool allocate_evenly_spaced(const Block *block, double depth, int *counts)
{
    Planner planner;
    if (!planner_open(&planner, block))
        return false;
    double depths[MAX_BATCHES];
    fill(depths, block->batches, depth);
    allocate(&planner, depths, counts);
    planner_close(&planner);
    return true;
}
