/* What a Solver holds: for each column of a sliding window, its solved row or the equation that it leads. */
#ifndef BNCD_FIELD_WINDOW_H
#define BNCD_FIELD_WINDOW_H

#include "module.h"

/* Bounds on unsolved equations, which a peer could otherwise pile up. */
#define MAX_PENDING 2048
#define MAX_PENDING_BYTES (16u << 20)

/* Columns are allocated a page at a time, so that a wide window that holds little costs little. */
#define PAGE_COLUMNS 256

/* Bytes that count as zeros past their end. */
struct padded {
    uint8_t *bytes;
    size_t length;
    size_t capacity;
};

/* The first coefficient belongs to the pivot and is 1; the last is not 0. */
struct equation {
    uint64_t pivot;
    struct padded coefficients;
    struct padded payload;
};

struct column {
    PyObject *row;
    struct equation *equation;
};

/* Pending equations are fully reduced: none involves a solved column, or another's pivot. */
struct window {
    uint64_t floor;
    size_t span;
    struct column **pages; /* a ring */
    size_t page_count;
    struct equation **pending; /* in order of pivot */
    size_t pending_count;
    size_t pending_capacity;
    size_t pending_bytes;
    size_t solved_bytes;
    uint64_t reach; /* no pending equation involves this column or a later one */
};

struct solved {
    uint64_t number;
    PyObject *row; /* a reference of its own */
};

/* One new equation can solve itself and all that were pending. */
struct solutions {
    size_t count;
    struct solved rows[MAX_PENDING + 1];
};

/* Functions that return bool give false when memory runs out, and leave the window sound. */

bool window_init(struct window *window, size_t span);
void window_free(struct window *window);
void window_forget(struct window *window, uint64_t before);

/* Both take a number within the window. The first gives an empty column for a page that was never made. */
struct column window_peek(const struct window *window, uint64_t number);
struct column *window_column(struct window *window, uint64_t number);

/* Takes over the equation, even on failure. */
bool window_hold(struct window *window, struct equation *equation);

/* Frees the pending equation at this index, leaving a gap until window_close_gaps. */
void window_drop(struct window *window, size_t index);
void window_close_gaps(struct window *window);

bool padded_extend(struct padded *padded, size_t length);
size_t equation_bytes(const struct equation *equation);
void equation_free(struct equation *equation);

/* In elimination.c. `payload` is a bytes object; `solutions` is filled in order of row number. */
bool window_add(struct window *window, uint64_t first, struct row coefficients, PyObject *payload,
                struct solutions *solutions);

#endif
