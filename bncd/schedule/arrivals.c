/* How many of a batch's packets cross a Gilbert-Elliott link: the paper's appendix on expected rank. */
#include "schedule.h"

enum { GOOD, BAD };

/* Smaller chances are not followed, which saves work and keeps clear of slow subnormal numbers. */
static const double NEGLIGIBLE = 1e-16;

static Chance stationary(Channel channel)
{
    double bad_share = channel.p > 0 ? channel.p / (channel.p + channel.q) : 0;
    return (Chance){1 - bad_share, bad_share};
}

double channel_loss(Channel channel)
{
    return channel.g + (channel.b - channel.g) * stationary(channel)[BAD];
}

static double whole_power(double base, unsigned exponent)
{
    double power = 1;
    for (; exponent > 0; exponent /= 2, base *= base)
        if (exponent % 2)
            power *= base;
    return power;
}

/* A fractional power of the transition matrix is complex when p + q > 1, so a fractional depth is
 * taken as a mix of the whole depths on either side. */
Transition transition_over(Channel channel, double slots)
{
    double memory = 1 - channel.p - channel.q;
    unsigned whole = (unsigned)slots;
    double remembered = whole_power(memory, whole) * (1 + (slots - whole) * (memory - 1));
    Chance enters = stationary(channel) * (1 - remembered);
    return (Transition){enters + remembered, enters};
}

static double total(Chance chance)
{
    return chance[GOOD] + chance[BAD];
}

static Chance after(Chance chance, Transition transition)
{
    return chance * transition.stays + (Chance){chance[BAD], chance[GOOD]} * transition.enters;
}

void arrivals_start(Arrivals *arrivals, Channel channel, int rank)
{
    arrivals->rank = rank;
    arrivals->lowest = arrivals->packets = 0;
    arrivals->expected_rank = 0;
    arrivals->incomplete = arrivals->exactly[0] = stationary(channel);
    for (int i = 1; i < rank; i++)
        arrivals->exactly[i] = (Chance){0, 0};
}

void arrivals_copy(Arrivals *to, const Arrivals *from, int rank)
{
    Chance incomplete = {0, 0};
    double shortfall = 0;
    for (int i = from->lowest; i < rank; i++) {
        to->exactly[i] = from->exactly[i];
        incomplete += from->exactly[i];
        shortfall += (rank - i) * total(from->exactly[i]);
    }
    to->rank = rank;
    to->lowest = from->lowest;
    to->packets = from->packets;
    to->incomplete = incomplete;
    to->expected_rank = rank - shortfall;
}

double arrivals_send(Arrivals *arrivals, Channel channel, Transition since_last)
{
    arrivals->packets++;
    if (arrivals->lowest >= arrivals->rank)
        return 0;
    Chance lost = {channel.g, channel.b}, received = 1 - lost;
    Chance *exactly = arrivals->exactly, rising = {0, 0};
    int reach = arrivals->packets < arrivals->rank ? arrivals->packets + 1 : arrivals->rank;
    for (int i = arrivals->lowest; i < reach; i++) {
        Chance now = after(exactly[i], since_last);
        exactly[i] = now * lost + rising;
        rising = now * received;
    }
    if (total(exactly[arrivals->lowest]) < NEGLIGIBLE)
        exactly[arrivals->lowest++] = (Chance){0, 0};

    Chance incomplete = after(arrivals->incomplete, since_last);
    double gain = total(incomplete * received);
    arrivals->incomplete = incomplete - rising;
    arrivals->expected_rank += gain;
    return gain;
}

/* Fills tails[r] with the chance that at least r of the packets sent so far have arrived. */
static void read_tails(const Arrivals *arrivals, double *tails)
{
    tails[0] = 1;
    for (int rank = 1; rank <= arrivals->rank; rank++) {
        double tail = tails[rank - 1] - total(arrivals->exactly[rank - 1]);
        tails[rank] = rank <= arrivals->packets && tail > 0 ? tail : 0;
    }
}

void arrival_tails(Series series, double *tails)
{
    Transition transition = transition_over(series.channel, series.depth);
    Arrivals arrivals;
    arrivals_start(&arrivals, series.channel, series.max_rank);
    for (int packets = 0; packets <= series.max_packets; packets++, tails += series.max_rank + 1) {
        read_tails(&arrivals, tails);
        arrivals_send(&arrivals, series.channel, transition);
    }
}

/* The rank expected of a batch of rank r is the sum of the tails from 1 to r. */
void worthwhile_packets(Series series, double least_gain, int *counts)
{
    Transition transition = transition_over(series.channel, series.depth);
    double tails[MAX_RANK + 1], expected_before[MAX_RANK + 1];
    Arrivals arrivals;
    arrivals_start(&arrivals, series.channel, series.max_rank);
    for (int rank = 0; rank <= series.max_rank; rank++) {
        counts[rank] = 0;
        expected_before[rank] = 0;
    }
    /* No packet gains more than the one before it, and none gains more than for the highest rank. */
    for (int packet = 0; packet < series.max_packets && counts[series.max_rank] == packet; packet++) {
        arrivals_send(&arrivals, series.channel, transition);
        read_tails(&arrivals, tails);
        double expected = 0;
        for (int rank = 1; rank <= series.max_rank; rank++) {
            expected += tails[rank];
            counts[rank] += expected - expected_before[rank] >= least_gain;
            expected_before[rank] = expected;
        }
    }
}

/* A batch keeps rank r only if at least r packets cross every hop. */
void rank_moments(Series series, int hops, double *means, double *variances)
{
    Transition transition = transition_over(series.channel, series.depth);
    double tails[MAX_RANK + 1];
    Arrivals arrivals;
    arrivals_start(&arrivals, series.channel, series.max_rank);
    for (int packets = 0; packets <= series.max_packets; packets++) {
        read_tails(&arrivals, tails);
        double mean = 0, mean_square = 0;
        for (int rank = 1; rank <= series.max_rank; rank++) {
            double at_least = whole_power(tails[rank], hops);
            mean += at_least;
            mean_square += (2 * rank - 1) * at_least;
        }
        double variance = mean_square - mean * mean;
        means[packets] = mean;
        variances[packets] = variance > 0 ? variance : 0;
        arrivals_send(&arrivals, series.channel, transition);
    }
}
