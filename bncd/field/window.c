/* The window's storage. The algebra is in elimination.c. */
#include "window.h"

#include <string.h>

bool padded_extend(struct padded *padded, size_t length)
{
    if (length > padded->capacity || !padded->bytes) {
        uint8_t *bytes = PyMem_Realloc(padded->bytes, length);
        if (!bytes)
            return false;
        padded->bytes = bytes;
        padded->capacity = length;
    }
    if (length > padded->length) {
        memset(padded->bytes + padded->length, 0, length - padded->length);
        padded->length = length;
    }
    return true;
}

size_t equation_bytes(const struct equation *equation)
{
    return equation->coefficients.capacity + equation->payload.capacity;
}

void equation_free(struct equation *equation)
{
    if (!equation)
        return;
    PyMem_Free(equation->coefficients.bytes);
    PyMem_Free(equation->payload.bytes);
    PyMem_Free(equation);
}

bool window_init(struct window *window, size_t span)
{
    /* Either end of the window may lie in the middle of a page. A power of two spares a division. */
    size_t page_count = 2;
    while (page_count < span / PAGE_COLUMNS + 2)
        page_count *= 2;
    struct column **pages = PyMem_Calloc(page_count, sizeof *pages);
    if (pages)
        *window = (struct window){.span = span, .pages = pages, .page_count = page_count};
    return pages != NULL;
}

static struct column **page_of(const struct window *window, uint64_t number)
{
    return &window->pages[(number / PAGE_COLUMNS) & (window->page_count - 1)];
}

static void forget_row(struct window *window, struct column *column)
{
    if (column->row)
        window->solved_bytes -= row_of(column->row).length;
    Py_CLEAR(column->row);
}

static void free_page(struct window *window, struct column **page)
{
    for (size_t i = 0; *page && i < PAGE_COLUMNS; i++)
        forget_row(window, &(*page)[i]);
    PyMem_Free(*page);
    *page = NULL;
}

void window_free(struct window *window)
{
    for (size_t i = 0; i < window->pending_count; i++)
        equation_free(window->pending[i]);
    for (size_t i = 0; i < window->page_count; i++)
        free_page(window, &window->pages[i]);
    PyMem_Free(window->pending);
    PyMem_Free(window->pages);
}

struct column window_peek(const struct window *window, uint64_t number)
{
    const struct column *page = *page_of(window, number);
    return page ? page[number % PAGE_COLUMNS] : (struct column){NULL, NULL};
}

struct column *window_column(struct window *window, uint64_t number)
{
    struct column **page = page_of(window, number);
    if (!*page)
        *page = PyMem_Calloc(PAGE_COLUMNS, sizeof **page);
    return *page ? &(*page)[number % PAGE_COLUMNS] : NULL;
}

void window_drop(struct window *window, size_t index)
{
    struct equation *equation = window->pending[index];
    window_column(window, equation->pivot)->equation = NULL;
    window->pending_bytes -= equation_bytes(equation);
    window->pending[index] = NULL;
    equation_free(equation);
}

void window_close_gaps(struct window *window)
{
    size_t kept = 0;
    for (size_t i = 0; i < window->pending_count; i++) {
        if (window->pending[i])
            window->pending[kept++] = window->pending[i];
    }
    window->pending_count = kept;
    if (kept == 0)
        window->reach = 0;
}

static bool make_room_for_one(struct window *window)
{
    if (window->pending_count < window->pending_capacity)
        return true;
    size_t capacity = 2 * window->pending_capacity + 1;
    struct equation **pending = PyMem_Realloc(window->pending, capacity * sizeof *pending);
    if (!pending)
        return false;
    window->pending = pending;
    window->pending_capacity = capacity;
    return true;
}

bool window_hold(struct window *window, struct equation *equation)
{
    struct column *column = window_column(window, equation->pivot);
    if (!column || !make_room_for_one(window)) {
        equation_free(equation);
        return false;
    }
    column->equation = equation;
    window->pending_bytes += equation_bytes(equation);
    if (equation->pivot + equation->coefficients.length > window->reach)
        window->reach = equation->pivot + equation->coefficients.length;

    size_t index = window->pending_count++;
    for (; index > 0 && window->pending[index - 1]->pivot > equation->pivot; index--)
        window->pending[index] = window->pending[index - 1];
    window->pending[index] = equation;
    return true;
}

void window_forget(struct window *window, uint64_t before)
{
    if (before <= window->floor)
        return;

    /* An equation's pivot is the first unknown row that it involves. */
    size_t dropped = 0;
    while (dropped < window->pending_count && window->pending[dropped]->pivot < before)
        window_drop(window, dropped++);
    if (dropped)
        window_close_gaps(window);

    uint64_t pages_passed = before / PAGE_COLUMNS - window->floor / PAGE_COLUMNS;
    for (uint64_t i = 0; i < pages_passed && i < window->page_count; i++)
        free_page(window, page_of(window, window->floor + i * PAGE_COLUMNS));

    struct column *page = *page_of(window, before);
    size_t start = pages_passed ? 0 : window->floor % PAGE_COLUMNS;
    for (size_t i = start; page && i < before % PAGE_COLUMNS; i++)
        forget_row(window, &page[i]);
    window->floor = before;
}
