/* The paper's Algorithm 1: spread each batch evenly over the slots that larger batches have left. */
#include <stdint.h>

#include "schedule.h"

enum { FREE = -1, RESERVED = -2 };

typedef struct {
    int *slots;
    int left, right; /* no free slot lies outside these */
} Sequence;

/* The free slot nearest to numerator/denominator, the left one on a tie. Floats would miss some ties. */
static int slip(const Sequence *sequence, int64_t numerator, int64_t denominator)
{
    int below = (int)(numerator / denominator), above = below + 1;
    for (;;) {
        bool below_is_nearer = 2 * numerator <= (below + above) * denominator;
        bool go_left = above > sequence->right || (below >= sequence->left && below_is_nearer);
        int slot = go_left ? below-- : above++;
        if (sequence->slots[slot] == FREE)
            return slot;
    }
}

static void insert_in_order(int *values, int length, int value)
{
    for (; length > 0 && values[length - 1] > value; length--)
        values[length] = values[length - 1];
    values[length] = value;
}

/* A bundle is the batches that have the same count. They keep their order in every round. */
static void place_bundle(Sequence *sequence, const int *bundle, int size, int count)
{
    int64_t span = sequence->right - sequence->left + 1 - size, gaps = count - 1;
    int taken[MAX_BATCHES];
    for (int round = 0; round < count; round++) {
        for (int member = 0; member < size; member++) {
            int slot = slip(sequence, (sequence->left + member) * gaps + round * span, gaps);
            sequence->slots[slot] = RESERVED;
            insert_in_order(taken, member, slot);
        }
        for (int member = 0; member < size; member++)
            sequence->slots[taken[member]] = bundle[member];
    }
}

static void sort_by_falling_count(const int *counts, int batches, int *order)
{
    for (int batch = 0; batch < batches; batch++) {
        int place = batch;
        for (; place > 0 && counts[order[place - 1]] < counts[batch]; place--)
            order[place] = order[place - 1];
        order[place] = batch;
    }
}

void interleave(const int *counts, int batches, int packets, int *slots)
{
    Sequence sequence = {slots, 0, packets - 1};
    for (int slot = 0; slot < packets; slot++)
        slots[slot] = FREE;
    int order[MAX_BATCHES];
    sort_by_falling_count(counts, batches, order);

    int next = 0;
    while (next < batches && counts[order[next]] > 0) {
        while (slots[sequence.left] != FREE)
            sequence.left++;
        while (slots[sequence.right] != FREE)
            sequence.right--;
        int count = counts[order[next]], size = 1;
        if (count == 1) {
            slots[sequence.left] = order[next];
        } else {
            while (next + size < batches && counts[order[next + size]] == count)
                size++;
            place_bundle(&sequence, &order[next], size, count);
        }
        next += size;
    }
}
