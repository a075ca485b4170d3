/* Matrix times rows, for Python: every size is checked here before a kernel sees it. */
#include "module.h"

#include <string.h>

/* Far above a batch or a window of the outer code; it lets the row pointers live on the stack. */
#define MAX_ROWS 4096

/* Several targets share each load of a source; past a few tiles' worth, more of them gain nothing. */
#define TARGETS_PER_CALL 64

/* The arguments of combine and combine_many. */
struct operands {
    Py_buffer matrix;
    PyObject *owner; /* a tuple, which keeps the rows alive whatever becomes of the caller's list */
    size_t count;
    size_t longest;
    struct row rows[MAX_ROWS];
};

static bool read_rows(struct operands *operands)
{
    operands->count = (size_t)PyTuple_Size(operands->owner);
    if (operands->count < 1 || operands->count > MAX_ROWS) {
        PyErr_Format(PyExc_ValueError, "there must be 1 to %d rows, not %zu", MAX_ROWS, operands->count);
        return false;
    }
    operands->longest = 0;
    for (size_t i = 0; i < operands->count; i++) {
        PyObject *row = PyTuple_GetItem(operands->owner, (Py_ssize_t)i);
        if (!PyBytes_CheckExact(row) && !PyBytes_Check(row)) {
            PyErr_SetString(PyExc_TypeError, "each row must be bytes");
            return false;
        }
        operands->rows[i] = row_of(row);
        if (operands->rows[i].length > operands->longest)
            operands->longest = operands->rows[i].length;
    }
    return true;
}

static PyObject *with_operands(PyObject *const *args, PyObject *(*compute)(const struct operands *))
{
    struct operands operands;
    if (PyObject_GetBuffer(args[0], &operands.matrix, PyBUF_SIMPLE) < 0)
        return NULL;
    operands.owner = PySequence_Tuple(args[1]);
    PyObject *result = operands.owner && read_rows(&operands) ? compute(&operands) : NULL;
    Py_XDECREF(operands.owner);
    PyBuffer_Release(&operands.matrix);
    return result;
}

/* A new bytes object of zeros, which may be written through `bytes` until Python sees it. */
static PyObject *new_zero_row(size_t length, uint8_t **bytes)
{
    PyObject *row = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)length);
    if (row)
        *bytes = memset(PyBytes_AsString(row), 0, length);
    return row;
}

static PyObject *combine(const struct operands *operands)
{
    if ((size_t)operands->matrix.len != operands->count)
        return PyErr_Format(PyExc_ValueError, "%zd coefficients for %zu rows", operands->matrix.len, operands->count);
    uint8_t *target;
    PyObject *result = new_zero_row(operands->longest, &target);
    if (!result)
        return NULL;

    const uint8_t *coefficients = operands->matrix.buf;
    struct gf_sum sum;
    gf_sum_start(&sum, target);
    for (size_t i = 0; i < operands->count; i++)
        gf_sum_add(&sum, coefficients[i], operands->rows[i].bytes, operands->rows[i].length);
    gf_sum_flush(&sum);
    return result;
}

/* Adds to each target its combination of the rows, taking each run of rows of one length together. */
static void add_combinations(const struct operands *operands, const uint8_t *matrix, uint8_t *const *targets,
                             size_t target_count)
{
    const uint8_t *sources[GF_SOURCES_PER_PASS];
    for (size_t next = 0; next < operands->count;) {
        struct gf_product run = {
            .matrix = matrix + next,
            .matrix_stride = operands->count,
            .sources = sources,
            .targets = targets,
            .target_count = target_count,
            .length = operands->rows[next].length,
        };
        while (next < operands->count && operands->rows[next].length == run.length &&
               run.source_count < GF_SOURCES_PER_PASS)
            sources[run.source_count++] = operands->rows[next++].bytes;
        gf_add_product(&run);
    }
}

static PyObject *combine_many(const struct operands *operands)
{
    if ((size_t)operands->matrix.len % operands->count != 0)
        return PyErr_Format(PyExc_ValueError, "%zd coefficients do not make whole combinations of %zu rows",
                            operands->matrix.len, operands->count);
    size_t total = (size_t)operands->matrix.len / operands->count;
    PyObject *results = PyList_New((Py_ssize_t)total);
    if (!results)
        return NULL;

    const uint8_t *matrix = operands->matrix.buf;
    uint8_t *targets[TARGETS_PER_CALL];
    for (size_t done = 0; done < total; done += TARGETS_PER_CALL) {
        size_t count = total - done < TARGETS_PER_CALL ? total - done : TARGETS_PER_CALL;
        for (size_t t = 0; t < count; t++) {
            PyObject *row = new_zero_row(operands->longest, &targets[t]);
            if (!row) {
                Py_DECREF(results);
                return NULL;
            }
            PyList_SetItem(results, (Py_ssize_t)(done + t), row);
        }
        add_combinations(operands, matrix + done * operands->count, targets, count);
    }
    return results;
}

PyObject *field_combine(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    return check_argument_count("combine", count, 2) ? with_operands(args, combine) : NULL;
}

PyObject *field_combine_many(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    return check_argument_count("combine_many", count, 2) ? with_operands(args, combine_many) : NULL;
}

static bool overlap(const Py_buffer *a, const Py_buffer *b)
{
    uintptr_t a_start = (uintptr_t)a->buf, b_start = (uintptr_t)b->buf;
    return a_start < b_start + (size_t)b->len && b_start < a_start + (size_t)a->len;
}

/* What is wrong with multiply's arguments, or NULL. */
static const char *shape_error(const Py_buffer *matrix, const Py_buffer *rows, const Py_buffer *out, Py_ssize_t length)
{
    if (length < 1 || rows->len % length != 0 || out->len % length != 0)
        return "rows and out must each hold whole rows of a positive length";
    Py_ssize_t sources = rows->len / length, targets = out->len / length;
    if (sources < 1 || sources > MAX_ROWS || targets > MAX_ROWS)
        return "there must be 1 to " Py_STRINGIFY(MAX_ROWS) " rows, and at most as many results";
    if (matrix->len != sources * targets)
        return "the matrix must have a coefficient for each row and result";
    if (overlap(out, rows) || overlap(out, matrix))
        return "out must not overlap the matrix or the rows";
    return NULL;
}

static void multiply(const Py_buffer *matrix, const Py_buffer *rows, const Py_buffer *out, size_t length)
{
    const uint8_t *sources[MAX_ROWS];
    uint8_t *targets[MAX_ROWS];
    size_t source_count = (size_t)rows->len / length, target_count = (size_t)out->len / length;
    for (size_t s = 0; s < source_count; s++)
        sources[s] = (const uint8_t *)rows->buf + s * length;
    for (size_t t = 0; t < target_count; t++)
        targets[t] = memset((uint8_t *)out->buf + t * length, 0, length);
    gf_add_product(&(struct gf_product){
        .matrix = matrix->buf,
        .matrix_stride = source_count,
        .sources = sources,
        .source_count = source_count,
        .targets = targets,
        .target_count = target_count,
        .length = length,
    });
}

PyObject *field_multiply(PyObject *module, PyObject *args)
{
    Py_buffer matrix, rows, out;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "y*y*w*n:multiply", &matrix, &rows, &out, &length))
        return NULL;
    const char *error = shape_error(&matrix, &rows, &out, length);
    if (error)
        PyErr_SetString(PyExc_ValueError, error);
    else
        multiply(&matrix, &rows, &out, (size_t)length);
    PyBuffer_Release(&matrix);
    PyBuffer_Release(&rows);
    PyBuffer_Release(&out);
    return error ? NULL : Py_NewRef(Py_None);
}
