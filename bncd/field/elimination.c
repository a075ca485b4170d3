/* Gauss-Jordan elimination, one equation at a time. */
#include "window.h"

#include <string.h>

/* An equation as it arrives, but with no zero at either end of its coefficients. */
struct arrival {
    uint64_t first;
    struct row coefficients;
    struct row payload;
};

/* A reduced equation, wherever its bytes are kept. */
struct pivot_row {
    uint64_t pivot;
    struct row coefficients;
    struct row payload;
};

static struct row view(const struct padded *padded)
{
    return (struct row){padded->bytes, padded->length};
}

/* The payload that elimination subtracts for this column: empty if nothing is known of it. */
static struct row payload_of(struct column column)
{
    if (column.row)
        return row_of(column.row);
    return column.equation ? view(&column.equation->payload) : (struct row){NULL, 0};
}

static size_t next_term(const struct arrival *arrival, size_t index)
{
    const struct row *coefficients = &arrival->coefficients;
    if (index < coefficients->length && coefficients->bytes[index] != 0)
        return index;
    return gf_skip_zeros(coefficients->bytes, index, coefficients->length);
}

/*
 * Leaves in `rest` the coefficients that remain once solved rows and pending equations are taken out.
 * Those equations are fully reduced, so each one's factor is simply the arrival's own coefficient.
 */
static bool reduce_coefficients(const struct window *window, const struct arrival *arrival, struct padded *rest)
{
    size_t count = arrival->coefficients.length;
    if (!padded_extend(rest, count))
        return false;
    memcpy(rest->bytes, arrival->coefficients.bytes, count);

    for (size_t i = 0; i < count; i = next_term(arrival, i + 1)) {
        struct column column = window_peek(window, arrival->first + i);
        if (column.row) {
            rest->bytes[i] = 0;
        } else if (column.equation) {
            struct row known = view(&column.equation->coefficients);
            if (!padded_extend(rest, i + known.length))
                return false;
            gf_add_scaled(rest->bytes + i, arrival->coefficients.bytes[i], known.bytes, known.length);
        }
    }
    return true;
}

/* Does to the payload what reduce_coefficients did to the coefficients, and multiplies it by `scale`. */
static bool reduce_payload(const struct window *window, const struct arrival *arrival, uint8_t scale,
                           struct padded *result)
{
    if (!padded_extend(result, arrival->payload.length))
        return false;
    struct gf_sum sum;
    gf_sum_start(&sum, result->bytes);
    gf_sum_add(&sum, scale, arrival->payload.bytes, arrival->payload.length);

    for (size_t i = 0; i < arrival->coefficients.length; i = next_term(arrival, i + 1)) {
        struct row known = payload_of(window_peek(window, arrival->first + i));
        if (known.length > result->length) {
            if (!padded_extend(result, known.length))
                return false;
            sum.target = result->bytes;
        }
        if (known.length > 0)
            gf_sum_add(&sum, gf_times[scale][arrival->coefficients.bytes[i]], known.bytes, known.length);
    }
    gf_sum_flush(&sum);
    return true;
}

/* Builds the equation whose coefficients are `rest` from `lead` on, scaled to start with 1. */
static struct equation *normalize(const struct window *window, const struct arrival *arrival,
                                  const struct padded *rest, size_t lead)
{
    size_t count = gf_trimmed_length(rest->bytes, rest->length) - lead;
    uint8_t scale = gf_inverse[rest->bytes[lead]];
    struct equation *equation = PyMem_Calloc(1, sizeof *equation);
    if (!equation || !padded_extend(&equation->coefficients, count) ||
        !reduce_payload(window, arrival, scale, &equation->payload)) {
        equation_free(equation);
        return NULL;
    }
    equation->pivot = arrival->first + lead;
    gf_add_scaled(equation->coefficients.bytes, scale, rest->bytes + lead, count);
    return equation;
}

/* Clears the new pivot's column in an earlier equation. False if that equation has to go instead. */
static bool eliminate(struct window *window, struct equation *equation, const struct pivot_row *new)
{
    struct padded *coefficients = &equation->coefficients;
    size_t offset = (size_t)(new->pivot - equation->pivot);
    if (offset >= coefficients->length || coefficients->bytes[offset] == 0)
        return true;
    if (window->pending_bytes > MAX_PENDING_BYTES)
        return false;

    window->pending_bytes -= equation_bytes(equation);
    bool extended = padded_extend(coefficients, offset + new->coefficients.length) &&
                    padded_extend(&equation->payload, new->payload.length);
    window->pending_bytes += equation_bytes(equation);
    if (!extended)
        return false;

    uint8_t factor = coefficients->bytes[offset];
    gf_add_scaled(coefficients->bytes + offset, factor, new->coefficients.bytes, new->coefficients.length);
    gf_add_scaled(equation->payload.bytes, factor, new->payload.bytes, new->payload.length);
    coefficients->length = gf_trimmed_length(coefficients->bytes, coefficients->length);
    return true;
}

static bool record(struct window *window, uint64_t number, PyObject *row, struct solutions *solutions)
{
    struct column *column = window_column(window, number);
    if (!column)
        return false;
    column->row = Py_NewRef(row);
    window->solved_bytes += row_of(row).length;
    solutions->rows[solutions->count++] = (struct solved){number, Py_NewRef(row)};
    return true;
}

static bool record_equation(struct window *window, const struct equation *equation, struct solutions *solutions)
{
    const struct padded *payload = &equation->payload;
    PyObject *row = PyBytes_FromStringAndSize((const char *)payload->bytes, (Py_ssize_t)payload->length);
    bool recorded = row && record(window, equation->pivot, row, solutions);
    Py_XDECREF(row);
    return recorded;
}

/* Nothing cascades from here: an equation that this solves had a pivot, which no other one involves. */
static bool substitute_back(struct window *window, const struct pivot_row *new, struct solutions *solutions)
{
    if (new->pivot >= window->reach)
        return true;
    bool ok = true, gaps = false;
    for (size_t i = 0; i < window->pending_count && window->pending[i]->pivot < new->pivot; i++) {
        struct equation *equation = window->pending[i];
        bool kept = eliminate(window, equation, new);
        bool solved = kept && equation->coefficients.length == 1;
        if (solved)
            ok &= record_equation(window, equation, solutions);
        if (solved || !kept) {
            window_drop(window, i);
            gaps = true;
        }
    }
    if (gaps)
        window_close_gaps(window);
    return ok;
}

static void drop_oldest_past_bounds(struct window *window)
{
    size_t dropped = 0;
    while (window->pending_count - dropped > MAX_PENDING || window->pending_bytes > MAX_PENDING_BYTES)
        window_drop(window, dropped++);
    if (dropped)
        window_close_gaps(window);
}

static bool add_reduced(struct window *window, struct equation *equation, struct solutions *solutions)
{
    struct pivot_row new = {equation->pivot, view(&equation->coefficients), view(&equation->payload)};
    bool ok = substitute_back(window, &new, solutions);
    if (new.coefficients.length > 1)
        return window_hold(window, equation) && ok;
    ok &= record_equation(window, equation, solutions);
    equation_free(equation);
    return ok;
}

static bool add_combination(struct window *window, const struct arrival *arrival, struct solutions *solutions)
{
    struct padded rest = {0};
    bool ok = reduce_coefficients(window, arrival, &rest);
    size_t lead = gf_skip_zeros(rest.bytes, 0, rest.length);
    if (ok && lead < rest.length) {
        struct equation *equation = normalize(window, arrival, &rest, lead);
        ok = equation && add_reduced(window, equation, solutions);
    }
    PyMem_Free(rest.bytes);
    return ok;
}

/* The common case on a good path: a source row as it is, whose bytes object is kept without a copy. */
static bool add_plain_row(struct window *window, const struct arrival *arrival, PyObject *payload,
                          struct solutions *solutions)
{
    struct pivot_row new = {arrival->first, arrival->coefficients, arrival->payload};
    bool ok = substitute_back(window, &new, solutions);
    return record(window, new.pivot, payload, solutions) && ok;
}

bool window_add(struct window *window, uint64_t first, struct row coefficients, PyObject *payload,
                struct solutions *solutions)
{
    size_t end = gf_trimmed_length(coefficients.bytes, coefficients.length);
    size_t start = gf_skip_zeros(coefficients.bytes, 0, end);
    if (start == end || end > UINT64_MAX - first)
        return true;
    if (first + start < window->floor || first + end - window->floor > window->span)
        return true;

    struct arrival arrival = {first + start, {coefficients.bytes + start, end - start}, row_of(payload)};
    struct column column = window_peek(window, arrival.first);
    bool is_plain = arrival.coefficients.length == 1 && arrival.coefficients.bytes[0] == 1;
    if (is_plain && column.row)
        return true;
    bool ok = is_plain && !column.equation ? add_plain_row(window, &arrival, payload, solutions)
                                           : add_combination(window, &arrival, solutions);
    drop_oldest_past_bounds(window);
    return ok;
}
