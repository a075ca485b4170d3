/* What the Python-facing files share. */
#ifndef BNCD_FIELD_MODULE_H
#define BNCD_FIELD_MODULE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "gf.h"

/* Casts a METH_FASTCALL function to the type that a method table holds. */
#define FASTCALL(function) ((PyCFunction)(void (*)(void))(function))

extern PyType_Spec basis_spec, solver_spec;

PyObject *field_combine(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *field_combine_many(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *field_multiply(PyObject *module, PyObject *args);

/* False, with TypeError set, unless the counts agree. */
bool check_argument_count(const char *function, Py_ssize_t given, Py_ssize_t wanted);

/* The last step of a heap type's destructor. */
void free_instance(PyObject *self);

struct row {
    const uint8_t *bytes;
    size_t length;
};

/* `object` must be a bytes object, and must outlive the result. */
static inline struct row row_of(PyObject *object)
{
    char *bytes;
    Py_ssize_t length;
    PyBytes_AsStringAndSize(object, &bytes, &length);
    return (struct row){(const uint8_t *)bytes, (size_t)length};
}

#endif
