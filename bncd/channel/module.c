/* Python's view of baum_welch.c, split.c and walk.c. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "baum_welch.h"
#include "split.h"
#include "walk.h"

enum { MAX_STATES = 1024 };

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

static PyObject *py_likeliest_split(PyObject *module, PyObject *args)
{
    Py_buffer outcomes;
    int chunk, least_chunks;
    if (!PyArg_ParseTuple(args, "y*ii", &outcomes, &chunk, &least_chunks))
        return NULL;
    Split split;
    bool valid = chunk > 0 && least_chunks > 0 && outcomes.len / chunk > least_chunks;
    bool done = valid && likeliest_split(outcomes.buf, (size_t)outcomes.len, chunk, least_chunks, &split);
    PyBuffer_Release(&outcomes);
    if (!valid) {
        PyErr_SetString(PyExc_ValueError, "there must be a chunk of outcomes for each side of a split");
        return NULL;
    }
    if (!done)
        return PyErr_NoMemory();
    return Py_BuildValue("nddddd", (Py_ssize_t)split.recent_chunks, split.gain, split.loss_before,
                         split.loss_after, split.dispersion, split.correlation);
}

static bool holds_doubles(Py_buffer buffer)
{
    bool aligned = buffer.len == 0 || (uintptr_t)buffer.buf % _Alignof(double) == 0;
    return aligned && buffer.len % sizeof(double) == 0;
}

static PyObject *checked_walk(Py_buffer thresholds, int states, int state, Py_buffer draws)
{
    if (state < 0 || state >= states || states > MAX_STATES ||
        (size_t)thresholds.len != 2 * sizeof(double) * states * states) {
        PyErr_SetString(PyExc_ValueError, "the thresholds or the state do not match the number of states");
        return NULL;
    }
    if (!holds_doubles(thresholds) || !holds_doubles(draws)) {
        PyErr_SetString(PyExc_ValueError, "the thresholds and the draws must be aligned doubles");
        return NULL;
    }
    size_t packets = draws.len / sizeof(double);
    PyObject *outcomes = PyBytes_FromStringAndSize(NULL, packets);
    if (!outcomes)
        return NULL;
    size_t last = walk(thresholds.buf, states, state, draws.buf, packets, (uint8_t *)PyBytes_AsString(outcomes));
    return Py_BuildValue("Ni", outcomes, (int)last);
}

static PyObject *py_walk(PyObject *module, PyObject *args)
{
    Py_buffer thresholds, draws;
    int states, state;
    if (!PyArg_ParseTuple(args, "y*iiy*", &thresholds, &states, &state, &draws))
        return NULL;
    PyObject *result = checked_walk(thresholds, states, state, draws);
    PyBuffer_Release(&thresholds);
    PyBuffer_Release(&draws);
    return result;
}

static PyMethodDef methods[] = {
    {"baum_welch", py_baum_welch, METH_VARARGS, NULL},
    {"likeliest_split", py_likeliest_split, METH_VARARGS, NULL},
    {"walk", py_walk, METH_VARARGS, NULL},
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
