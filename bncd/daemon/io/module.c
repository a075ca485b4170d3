/* The system calls of the packet loop that Python lacks: many datagrams in one call, and a timerfd. */

#include "datagrams.h"

#include <stdint.h>
#include <sys/timerfd.h>

static PyObject *create_timer(PyObject *module, PyObject *unused)
{
    int descriptor = timerfd_create(CLOCK_BOOTTIME, TFD_NONBLOCK | TFD_CLOEXEC);
    return descriptor < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(descriptor);
}

static PyObject *set_timer(PyObject *module, PyObject *arguments)
{
    int descriptor;
    double deadline;
    if (!PyArg_ParseTuple(arguments, "id", &descriptor, &deadline))
        return NULL;

    /* A microsecond late, so that Python's clock has reached the deadline, and never zero, which disarms. */
    double seconds = (deadline > 0 ? deadline : 0) + 1e-6;
    if (seconds > INT32_MAX)
        seconds = INT32_MAX;
    time_t whole = seconds;
    struct itimerspec once = {.it_value = {.tv_sec = whole, .tv_nsec = (seconds - whole) * 1e9}};
    if (timerfd_settime(descriptor, TFD_TIMER_ABSTIME, &once, NULL) < 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    return Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"receive_many", receive_many, METH_VARARGS, NULL},
    {"group_by_prefix", group_by_prefix, METH_VARARGS, NULL},
    {"send_many", send_many, METH_VARARGS, NULL},
    {"create_timer", create_timer, METH_NOARGS, NULL},
    {"set_timer", set_timer, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "bncd.daemon.io._native", NULL, -1, methods};

PyMODINIT_FUNC PyInit__native(void)
{
    prepare_to_receive();
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntMacro(module, CONTROL_BYTES) < 0)
        Py_CLEAR(module);
    return module;
}
