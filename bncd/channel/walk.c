#include "walk.h"

size_t walk(const double *thresholds, size_t states, size_t state, const double *draws, size_t packets,
            uint8_t *outcomes)
{
    size_t events = 2 * states;
    for (size_t packet = 0; packet < packets; packet++) {
        const double *row = thresholds + state * events;
        /* Counting beats searching here, since the branch could not be predicted. */
        size_t event = 0;
        for (size_t i = 0; i + 1 < events; i++)
            event += draws[packet] >= row[i];
        state = event / 2;
        outcomes[packet] = event % 2;
    }
    return state;
}
