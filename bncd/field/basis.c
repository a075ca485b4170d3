/* Basis: the rank of a batch's coefficient vectors, kept up as they arrive. */
#include "module.h"

#include <string.h>
#include <structmember.h>

/* A batch's size is one byte on the wire. */
#define MAX_WIDTH 255

/* Vectors are padded to a multiple of the widest register, so that no step falls to the scalar kernel. */
#define PADDING 32

typedef struct {
    PyObject_HEAD
    int width;
    int rank;
    size_t stride;
    uint8_t *echelon; /* row c has its leading 1 in column c, or is all zeros; freed at full rank */
} Basis;

static PyObject *basis_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"width", NULL};
    int width;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "i:Basis", names, &width))
        return NULL;
    if (width < 1 || width > MAX_WIDTH)
        return PyErr_Format(PyExc_ValueError, "width must be 1 to %d, not %d", MAX_WIDTH, width);

    Basis *self = (Basis *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->width = width;
    self->stride = ((size_t)width + PADDING - 1) / PADDING * PADDING;
    self->echelon = PyMem_Calloc((size_t)width, self->stride);
    if (!self->echelon) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    return (PyObject *)self;
}

static void basis_dealloc(PyObject *self)
{
    PyMem_Free(((Basis *)self)->echelon);
    free_instance(self);
}

static bool insert(Basis *self, const uint8_t *coefficients)
{
    size_t width = (size_t)self->width;
    uint8_t rest[MAX_WIDTH + PADDING];
    memset(rest, 0, self->stride);
    memcpy(rest, coefficients, width);

    for (size_t column = gf_skip_zeros(rest, 0, width); column < width; column++) {
        if (rest[column] == 0)
            continue;
        uint8_t *row = self->echelon + column * self->stride;
        if (row[column] == 0) {
            gf_add_scaled(row, gf_inverse[rest[column]], rest, self->stride);
            return true;
        }
        gf_add_scaled(rest, rest[column], row, self->stride);
    }
    return false;
}

static PyObject *basis_add(PyObject *object, PyObject *argument)
{
    Basis *self = (Basis *)object;
    Py_buffer row;
    if (PyObject_GetBuffer(argument, &row, PyBUF_SIMPLE) < 0)
        return NULL;
    if (row.len < self->width) {
        PyErr_Format(PyExc_ValueError, "a row of %zd bytes is shorter than the width, %d", row.len, self->width);
        PyBuffer_Release(&row);
        return NULL;
    }
    bool raised = self->rank < self->width && insert(self, row.buf);
    if (raised && ++self->rank == self->width) {
        PyMem_Free(self->echelon);
        self->echelon = NULL;
    }
    PyBuffer_Release(&row);
    return PyBool_FromLong(raised);
}

static PyMethodDef methods[] = {
    {"add", basis_add, METH_O, "Takes in the row's first `width` bytes; True if they raised the rank."},
    {NULL},
};

static PyMemberDef members[] = {
    {"rank", T_INT, offsetof(Basis, rank), READONLY, "How many independent rows have been added."},
    {NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_doc, "The rank of a growing set of coefficient vectors."},
    {Py_tp_new, basis_new},
    {Py_tp_dealloc, basis_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_members, members},
    {0, NULL},
};

PyType_Spec basis_spec = {
    .name = "bncd.field.Basis",
    .basicsize = sizeof(Basis),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};
