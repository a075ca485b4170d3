/* Python's view of baum_welch.c. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "baum_welch.h"

static PyObject *py_baum_welch(PyObject *module, PyObject *args)
{
    Py_buffer outcomes;
    Channel c;
    int steps;
    if (!PyArg_ParseTuple(args, "y*(dddd)i", &outcomes, &c.p, &c.q, &c.g, &c.b, &steps))
        return NULL;
    double log_likelihood;
    bool done = baum_welch(outcomes.buf, (size_t)outcomes.len, steps, &c, &log_likelihood);
    PyBuffer_Release(&outcomes);
    if (!done)
        return PyErr_NoMemory();
    return Py_BuildValue("(dddd)d", c.p, c.q, c.g, c.b, log_likelihood);
}

static PyMethodDef methods[] = {
    {"baum_welch", py_baum_welch, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "bncd.channel._native",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModuleDef_Init(&definition);
}
