/* Solver: the Python face of a window of equations. */
#include "window.h"

#include <string.h>

#include "../lists.h"

/* Several seconds of rows at 100 Mbit/s; it also bounds the length of an equation. */
#define MAX_SPAN 65536

/* The rows of the largest block. */
#define MAX_SPREAD 2048

typedef struct {
    PyObject_HEAD
    struct window window;
} Solver;

static struct window *window_of(PyObject *self)
{
    return &((Solver *)self)->window;
}

static PyObject *solver_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"span", NULL};
    int span;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "i:Solver", names, &span))
        return NULL;
    if (span < 1 || span > MAX_SPAN)
        return PyErr_Format(PyExc_ValueError, "span must be 1 to %d, not %d", MAX_SPAN, span);

    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self && !window_init(window_of(self), (size_t)span)) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    return self;
}

static void solver_dealloc(PyObject *self)
{
    window_free(window_of(self));
    free_instance(self);
}

static bool read_row_number(PyObject *object, uint64_t *number)
{
    *number = PyLong_AsUnsignedLongLong(object);
    return *number != UINT64_MAX || !PyErr_Occurred();
}

static PyObject *list_solutions(const struct solutions *solutions)
{
    PyObject *list = PyList_New((Py_ssize_t)solutions->count);
    for (size_t i = 0; list && i < solutions->count; i++) {
        PyObject *number = PyLong_FromUnsignedLongLong(solutions->rows[i].number);
        PyObject *pair = number ? PyTuple_Pack(2, number, solutions->rows[i].row) : NULL;
        Py_XDECREF(number);
        if (pair)
            PyList_SetItem(list, (Py_ssize_t)i, pair);
        else
            Py_CLEAR(list);
    }
    return list;
}

/* The list is made last: making it may run the garbage collector, and with it any Python code. */
static PyObject *solve(struct window *window, uint64_t first, struct row coefficients, PyObject *payload)
{
    struct solutions solutions;
    solutions.count = 0;
    bool ok = window_add(window, first, coefficients, payload, &solutions);
    PyObject *list = ok ? list_solutions(&solutions) : PyErr_NoMemory();
    for (size_t i = 0; i < solutions.count; i++)
        Py_DECREF(solutions.rows[i].row);
    return list;
}

static PyObject *solver_add(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    uint64_t first;
    if (!check_argument_count("add", count, 3) || !read_row_number(args[0], &first))
        return NULL;

    /* Bytes come back as they are; other buffers are copied, so that nothing can change under us. */
    PyObject *coefficients = PyBytes_FromObject(args[1]);
    PyObject *payload = coefficients ? PyBytes_FromObject(args[2]) : NULL;
    PyObject *list = payload ? solve(window_of(self), first, row_of(coefficients), payload) : NULL;
    Py_XDECREF(coefficients);
    Py_XDECREF(payload);
    return list;
}

/* Solved rows, gathered as a list of (first number, consecutive rows). */
struct stretches {
    PyObject *list;
    PyObject *last_rows; /* owned by the list */
    uint64_t next_number;
};

static bool gather(struct stretches *stretches, struct solved solved)
{
    if (!stretches->last_rows || solved.number != stretches->next_number) {
        stretches->last_rows = PyList_New(0);
        unsigned long long first = solved.number;
        if (append_new(stretches->list, Py_BuildValue("KN", first, stretches->last_rows)) < 0)
            return false;
    }
    stretches->next_number = solved.number + 1;
    return PyList_Append(stretches->last_rows, solved.row) == 0;
}

/* Takes one row that is led by `width` coefficients, which stand for every `stride`th row from `first`. */
static bool add_led_row(struct window *window, uint64_t first, size_t stride, size_t width, struct row row,
                        struct stretches *stretches)
{
    uint8_t spread[MAX_SPREAD];
    memset(spread, 0, width * stride);
    for (size_t i = 0; i < width; i++)
        spread[i * stride] = row.bytes[i];
    PyObject *payload = PyBytes_FromStringAndSize((const char *)row.bytes + width, (Py_ssize_t)(row.length - width));
    if (!payload)
        return false;

    struct solutions solutions;
    solutions.count = 0;
    bool ok = window_add(window, first, (struct row){spread, width * stride}, payload, &solutions);
    if (!ok)
        PyErr_NoMemory();
    for (size_t i = 0; i < solutions.count; i++) {
        ok = ok && gather(stretches, solutions.rows[i]);
        Py_DECREF(solutions.rows[i].row);
    }
    Py_DECREF(payload);
    return ok;
}

static PyObject *solver_add_rows(PyObject *self, PyObject *args)
{
    PyObject *first_object, *rows;
    unsigned char stride, width;
    const uint8_t *offsets;
    Py_ssize_t count;
    uint64_t first;
    if (!PyArg_ParseTuple(args, "Obby#O!", &first_object, &stride, &width, &offsets, &count, &PyList_Type, &rows) ||
        !read_row_number(first_object, &first))
        return NULL;
    if (stride * width < 1 || stride * width > MAX_SPREAD || first > UINT64_MAX - UINT8_MAX)
        return PyErr_Format(PyExc_ValueError, "the rows must span 1 to %d numbers below 2**64", MAX_SPREAD);

    struct stretches stretches = {.list = PyList_New(0)};
    for (Py_ssize_t i = 0; stretches.list && i < count; i++) {
        PyObject *row = PyList_GetItem(rows, i);
        bool is_sound = row && PyBytes_Check(row) && PyBytes_Size(row) >= width;
        if (!is_sound)
            PyErr_SetString(PyExc_ValueError, "each offset needs a row that holds its coefficients");
        if (!is_sound || !add_led_row(window_of(self), first + offsets[i], stride, width, row_of(row), &stretches))
            Py_CLEAR(stretches.list);
    }
    return stretches.list;
}

static PyObject *solver_forget(PyObject *self, PyObject *argument)
{
    /* Callers subtract a window's length from a row number, which is negative early in a flow. */
    int overflow;
    long long small = PyLong_AsLongLongAndOverflow(argument, &overflow);
    if (small == -1 && PyErr_Occurred())
        return NULL;
    if (overflow <= 0 && small < 0)
        return Py_NewRef(Py_None);

    uint64_t before;
    if (!read_row_number(argument, &before))
        return NULL;
    window_forget(window_of(self), before);
    return Py_NewRef(Py_None);
}

static PyObject *get_floor(PyObject *self, void *unused)
{
    return PyLong_FromUnsignedLongLong(window_of(self)->floor);
}

static PyObject *get_pending(PyObject *self, void *unused)
{
    return PyLong_FromSize_t(window_of(self)->pending_count);
}

static PyObject *get_held_bytes(PyObject *self, void *unused)
{
    return PyLong_FromSize_t(window_of(self)->solved_bytes + window_of(self)->pending_bytes);
}

static PyMethodDef methods[] = {
    {"add_rows", solver_add_rows, METH_VARARGS, "Takes rows that are led by their coefficients."},
    {"add", FASTCALL(solver_add), METH_FASTCALL, "Takes one equation; returns the rows that it makes readable."},
    {"forget", solver_forget, METH_O, "Raises the floor."},
    {NULL},
};

static PyGetSetDef properties[] = {
    {"floor", get_floor, NULL, "The lowest row number that the solver still holds."},
    {"held_bytes", get_held_bytes, NULL, "The bytes of the rows and equations held."},
    {"pending", get_pending, NULL, "How many equations are held but not solved."},
    {NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_doc, "Incremental elimination over a sliding window of numbered rows."},
    {Py_tp_new, solver_new},
    {Py_tp_dealloc, solver_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_getset, properties},
    {0, NULL},
};

PyType_Spec solver_spec = {
    .name = "bncd.field.Solver",
    .basicsize = sizeof(Solver),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};
