/* Baum-Welch for two states, eight packets at a time.
 *
 * The likelihood is a product of one 2x2 matrix for each packet. There are few patterns of up to eight
 * outcomes, so their products are tabulated and both passes move a pattern at a time. The backward pass
 * sums the log-likelihood's gradient for each pattern. The chain rule takes that down to the two
 * single-packet matrices, where an entry times its gradient is the count that Baum-Welch expects.
 */
#include "baum_welch.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { GOOD, BAD };

/* A pattern is a 1 bit followed by a bit for each outcome, so dropping its last outcome halves it. */
enum { EMPTY = 1, ONE_LOST = 2, ONE_RECEIVED = 3, PATTERN_PACKETS = 8, PATTERNS = 2 << PATTERN_PACKETS };

/* A chance of exactly 0 or 1 would make some later packet impossible, and the fit NaN. */
static const double MARGIN = 1e-6;

/* A pattern costs at most MARGIN^8, so weights rescaled at this size stay far from underflow. */
static const double RESCALE_BELOW = 1e-60;

typedef struct {
    double good, bad;
} Weights;

typedef struct {
    double at[2][2];
} Matrix;

typedef struct {
    Matrix product[PATTERNS];
    Matrix gradient[PATTERNS];
    size_t length;
    uint16_t *patterns;
    Weights *forward; /* before each pattern, to any scale */
} Trellis;

static double clamp(double chance)
{
    return fmin(fmax(chance, MARGIN), 1 - MARGIN);
}

static Matrix transposed(Matrix m)
{
    return (Matrix){{{m.at[0][0], m.at[1][0]}, {m.at[0][1], m.at[1][1]}}};
}

static void add_product(Matrix *sum, Matrix left, Matrix right)
{
    for (int i = 0; i < 2; i++)
        for (int j = 0; j < 2; j++)
            sum->at[i][j] += left.at[i][0] * right.at[0][j] + left.at[i][1] * right.at[1][j];
}

static Weights apply(Matrix m, Weights w)
{
    return (Weights){m.at[GOOD][GOOD] * w.good + m.at[GOOD][BAD] * w.bad,
                     m.at[BAD][GOOD] * w.good + m.at[BAD][BAD] * w.bad};
}

/* Returns the logarithm of what it divided by. */
static double rescale(Weights *w)
{
    double total = w->good + w->bad;
    if (total > RESCALE_BELOW)
        return 0;
    *w = (Weights){w->good / total, w->bad / total};
    return log(total);
}

static void read_patterns(Trellis *trellis, const uint8_t *outcomes, size_t packets)
{
    for (size_t n = 0; n < trellis->length; n++) {
        unsigned pattern = EMPTY;
        for (size_t i = n * PATTERN_PACKETS; i < (n + 1) * PATTERN_PACKETS && i < packets; i++)
            pattern = 2 * pattern + (outcomes[i] != 0);
        trellis->patterns[n] = (uint16_t)pattern;
    }
}

/* One change of state, then an outcome that has these chances in the two states. */
static Matrix one_packet(Channel c, double if_good, double if_bad)
{
    return (Matrix){{{(1 - c.p) * if_good, c.p * if_bad}, {c.q * if_good, (1 - c.q) * if_bad}}};
}

static void tabulate(Trellis *trellis, Channel channel)
{
    Matrix *product = trellis->product;
    memset(product, 0, sizeof trellis->product);
    product[ONE_LOST] = one_packet(channel, channel.g, channel.b);
    product[ONE_RECEIVED] = one_packet(channel, 1 - channel.g, 1 - channel.b);
    for (int pattern = ONE_RECEIVED + 1; pattern < PATTERNS; pattern++)
        add_product(&product[pattern], product[pattern / 2], product[ONE_LOST + pattern % 2]);
}

/* Returns the log-likelihood. */
static double forward_pass(Trellis *trellis, Channel channel)
{
    double bad_share = channel.p / (channel.p + channel.q);
    Weights weights = {1 - bad_share, bad_share};
    double log_scale = 0;
    for (size_t n = 0; n < trellis->length; n++) {
        trellis->forward[n] = weights;
        weights = apply(transposed(trellis->product[trellis->patterns[n]]), weights);
        log_scale += rescale(&weights);
    }
    return log_scale + log(weights.good + weights.bad);
}

static void backward_pass(Trellis *trellis)
{
    Weights after = {1, 1};
    memset(trellis->gradient, 0, sizeof trellis->gradient);
    for (size_t n = trellis->length; n-- > 0;) {
        Weights before = trellis->forward[n];
        Weights through = apply(trellis->product[trellis->patterns[n]], after);
        double share = 1 / (before.good * through.good + before.bad * through.bad);
        Matrix *gradient = &trellis->gradient[trellis->patterns[n]];
        gradient->at[GOOD][GOOD] += share * before.good * after.good;
        gradient->at[GOOD][BAD] += share * before.good * after.bad;
        gradient->at[BAD][GOOD] += share * before.bad * after.good;
        gradient->at[BAD][BAD] += share * before.bad * after.bad;
        after = through;
        rescale(&after);
    }
}

static void reduce_to_single_packets(Trellis *trellis)
{
    Matrix *product = trellis->product, *gradient = trellis->gradient;
    for (int pattern = PATTERNS - 1; pattern > ONE_RECEIVED; pattern--) {
        int head = pattern / 2, last = ONE_LOST + pattern % 2;
        add_product(&gradient[head], gradient[pattern], transposed(product[last]));
        add_product(&gradient[last], transposed(product[head]), gradient[pattern]);
    }
}

static Channel reestimate(const Trellis *trellis)
{
    double moves[2][2], lost[2] = {0, 0}, seen[2] = {0, 0};
    for (int from = GOOD; from <= BAD; from++) {
        for (int to = GOOD; to <= BAD; to++) {
            double losses = trellis->product[ONE_LOST].at[from][to] * trellis->gradient[ONE_LOST].at[from][to];
            double arrivals =
                trellis->product[ONE_RECEIVED].at[from][to] * trellis->gradient[ONE_RECEIVED].at[from][to];
            moves[from][to] = losses + arrivals;
            lost[to] += losses;
            seen[to] += losses + arrivals;
        }
    }
    return (Channel){
        .p = clamp(moves[GOOD][BAD] / (moves[GOOD][GOOD] + moves[GOOD][BAD])),
        .q = clamp(moves[BAD][GOOD] / (moves[BAD][GOOD] + moves[BAD][BAD])),
        .g = clamp(lost[GOOD] / seen[GOOD]),
        .b = clamp(lost[BAD] / seen[BAD]),
    };
}

static double climb(Trellis *trellis, int steps, Channel *channel)
{
    *channel = (Channel){clamp(channel->p), clamp(channel->q), clamp(channel->g), clamp(channel->b)};
    for (int step = 0;; step++) {
        tabulate(trellis, *channel);
        double log_likelihood = forward_pass(trellis, *channel);
        if (step >= steps || trellis->length == 0)
            return log_likelihood;
        backward_pass(trellis);
        reduce_to_single_packets(trellis);
        *channel = reestimate(trellis);
    }
}

bool baum_welch(const uint8_t *outcomes, size_t packets, int steps, Channel *channel, double *log_likelihood)
{
    Trellis trellis;
    trellis.length = (packets + PATTERN_PACKETS - 1) / PATTERN_PACKETS;
    trellis.patterns = malloc((trellis.length + 1) * sizeof *trellis.patterns);
    trellis.forward = malloc((trellis.length + 1) * sizeof *trellis.forward);
    bool allocated = trellis.patterns && trellis.forward;
    if (allocated) {
        read_patterns(&trellis, outcomes, packets);
        *log_likelihood = climb(&trellis, steps, channel);
    }
    free(trellis.patterns);
    free(trellis.forward);
    return allocated;
}
