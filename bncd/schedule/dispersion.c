/* The eight dispersion efficiencies, and the paper's Algorithm 2, which raises one by swapping neighbours. */
#include <math.h>
#include <stdlib.h>

#include "schedule.h"

enum { NONE = -1 };

/* A swap between two equal sequences can seem to gain by rounding, and would then repeat for ever. */
static const double LEAST_GAIN = 1e-9;

/* The slots of the packets before and after this one in its batch. */
typedef struct {
    int earlier, later;
} Links;

typedef struct {
    bool all_pairs;
    double *utility; /* by distance */
    Links *links;    /* by slot */
} Layout;

static double utility_of(Utility utility, double distance)
{
    switch (utility) {
    case PE1:
        return -1 / distance;
    case PE2:
        return -1 / (distance * distance);
    case LN:
        return log(distance);
    default:
        return atan(distance);
    }
}

static void layout_close(Layout *layout)
{
    free(layout->utility);
    free(layout->links);
}

static bool layout_open(Layout *layout, const int *sequence, int packets, Dispersion dispersion)
{
    layout->all_pairs = dispersion.all_pairs;
    layout->utility = malloc((packets + 1) * sizeof *layout->utility);
    layout->links = malloc((packets + 1) * sizeof *layout->links);
    if (!layout->utility || !layout->links) {
        layout_close(layout);
        return false;
    }
    for (int distance = 1; distance < packets; distance++)
        layout->utility[distance] = utility_of(dispersion.utility, distance);

    int latest[MAX_BATCHES];
    for (int batch = 0; batch < MAX_BATCHES; batch++)
        latest[batch] = NONE;
    for (int slot = 0; slot < packets; slot++) {
        int earlier = latest[sequence[slot]];
        layout->links[slot] = (Links){earlier, NONE};
        if (earlier != NONE)
            layout->links[earlier].later = slot;
        latest[sequence[slot]] = slot;
    }
    return true;
}

/* These two walk over the packets that a packet is paired with. */
static int next_earlier(const Layout *layout, int slot)
{
    return layout->all_pairs ? layout->links[slot].earlier : NONE;
}

static int next_later(const Layout *layout, int slot)
{
    return layout->all_pairs ? layout->links[slot].later : NONE;
}

bool efficiency(const int *sequence, int packets, Dispersion dispersion, double *result)
{
    Layout layout;
    if (!layout_open(&layout, sequence, packets, dispersion))
        return false;
    *result = 0;
    for (int slot = 0; slot < packets; slot++)
        for (int other = layout.links[slot].later; other != NONE; other = next_later(&layout, other))
            *result += layout.utility[other - slot];
    layout_close(&layout);
    return true;
}

static inline double gain_of_move(const Layout *layout, int from, int to)
{
    double gain = 0;
    for (int other = layout->links[from].earlier; other != NONE; other = next_earlier(layout, other))
        gain += layout->utility[to - other] - layout->utility[from - other];
    for (int other = layout->links[from].later; other != NONE; other = next_later(layout, other))
        gain += layout->utility[other - to] - layout->utility[other - from];
    return gain;
}

static void settle(Layout *layout, int slot, Links links)
{
    layout->links[slot] = links;
    if (links.earlier != NONE)
        layout->links[links.earlier].later = slot;
    if (links.later != NONE)
        layout->links[links.later].earlier = slot;
}

static void swap_with_next(Layout *layout, int *sequence, int slot)
{
    Links first = layout->links[slot], second = layout->links[slot + 1];
    settle(layout, slot, second);
    settle(layout, slot + 1, first);
    int batch = sequence[slot];
    sequence[slot] = sequence[slot + 1];
    sequence[slot + 1] = batch;
}

static int earliest_partner(const Layout *layout, int slot)
{
    int earliest = slot;
    for (int other = layout->links[slot].earlier; other != NONE; other = next_earlier(layout, other))
        earliest = other;
    return earliest;
}

/* The paper scans again from the start after each swap. No swap before this slot can have begun to gain. */
static int first_swap_affected(const Layout *layout, int slot)
{
    int one = earliest_partner(layout, slot), other = earliest_partner(layout, slot + 1);
    int earliest = one < other ? one : other;
    return earliest > 0 ? earliest - 1 : 0;
}

bool fine_tune(int *sequence, int packets, Dispersion dispersion)
{
    Layout layout;
    if (!layout_open(&layout, sequence, packets, dispersion))
        return false;
    int slot = 0;
    while (slot + 1 < packets) {
        if (sequence[slot] != sequence[slot + 1] &&
            gain_of_move(&layout, slot, slot + 1) + gain_of_move(&layout, slot + 1, slot) > LEAST_GAIN) {
            swap_with_next(&layout, sequence, slot);
            slot = first_swap_affected(&layout, slot);
        } else {
            slot++;
        }
    }
    layout_close(&layout);
    return true;
}
