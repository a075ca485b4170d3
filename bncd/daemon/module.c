/* The system calls of the packet loop that Python lacks: many datagrams in one call, and a timerfd. */

#define _GNU_SOURCE
#include <Python.h>

#include <errno.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/timerfd.h>

#include "../lists.h"

enum {
    BATCH = 64,
    DATAGRAM_BYTES = 65536,
    ADDRESS_BYTES = sizeof(struct sockaddr_in6),
    CONTROL_BYTES = CMSG_SPACE(sizeof(struct in6_pktinfo)),
};

/* A datagram's two ends, as the kernel spells them. Python sees them as opaque bytes of this size. */
struct ends {
    _Alignas(struct cmsghdr) char control[CONTROL_BYTES]; /* the local address, or zeros */
    struct sockaddr_in6 remote;                           /* or a shorter IPv4 one, then zeros */
};
enum { ENDS_BYTES = CONTROL_BYTES + ADDRESS_BYTES };

/* The GIL is held throughout, since no call blocks, so one set of buffers serves every socket. */
static struct mmsghdr messages[BATCH];
static struct iovec vectors[BATCH];
static struct ends ends[BATCH];
static char datagrams[BATCH][DATAGRAM_BYTES];

static void describe(int index, void *data, size_t size, size_t control_bytes)
{
    vectors[index] = (struct iovec){.iov_base = data, .iov_len = size};
    messages[index].msg_hdr = (struct msghdr){
        .msg_name = &ends[index].remote,
        .msg_namelen = ADDRESS_BYTES,
        .msg_iov = &vectors[index],
        .msg_iovlen = 1,
        .msg_control = control_bytes ? ends[index].control : NULL,
        .msg_controllen = control_bytes,
    };
}

static PyObject *group_by_ends(int count)
{
    PyObject *runs = PyList_New(0);
    PyObject *packets = NULL; /* owned by the last run */
    for (int index = 0; runs && index < count; index++) {
        if (index == 0 || memcmp(&ends[index], &ends[index - 1], ENDS_BYTES) != 0) {
            PyObject *spelt = PyBytes_FromStringAndSize((char *)&ends[index], ENDS_BYTES);
            packets = PyList_New(0);
            if (append_new(runs, Py_BuildValue("NN", spelt, packets)) < 0) {
                Py_CLEAR(runs);
                break;
            }
        }
        if (append_new(packets, PyBytes_FromStringAndSize(datagrams[index], messages[index].msg_len)) < 0)
            Py_CLEAR(runs);
    }
    return runs;
}

static PyObject *receive_many(PyObject *module, PyObject *arguments)
{
    int descriptor;
    if (!PyArg_ParseTuple(arguments, "i", &descriptor))
        return NULL;
    memset(ends, 0, sizeof ends);
    for (int index = 0; index < BATCH; index++) {
        describe(index, datagrams[index], DATAGRAM_BYTES, CONTROL_BYTES);
    }
    int count = recvmmsg(descriptor, messages, BATCH, MSG_DONTWAIT, NULL);
    if (count < 0 && errno != EAGAIN)
        return PyErr_SetFromErrno(PyExc_OSError);
    return group_by_ends(count);
}

/* Describes a (packet, route) pair. False if it is not one, or its route is not known. */
static int describe_outgoing(int index, PyObject *pair, PyObject *known_routes)
{
    if (!PyTuple_Check(pair) || PyTuple_Size(pair) != 2)
        return 0;
    PyObject *packet = PyTuple_GetItem(pair, 0);
    PyObject *spelt = PyDict_GetItem(known_routes, PyTuple_GetItem(pair, 1));
    if (!PyBytes_Check(packet) || !spelt || !PyBytes_Check(spelt) || PyBytes_Size(spelt) != ENDS_BYTES)
        return 0;
    memcpy(&ends[index], PyBytes_AsString(spelt), ENDS_BYTES);
    size_t control_bytes = ((struct cmsghdr *)ends[index].control)->cmsg_len;
    if (control_bytes > CONTROL_BYTES)
        return 0;
    describe(index, PyBytes_AsString(packet), PyBytes_Size(packet), control_bytes);
    return 1;
}

static PyObject *send_many(PyObject *module, PyObject *arguments)
{
    int descriptor;
    PyObject *outgoing, *known_routes;
    if (!PyArg_ParseTuple(arguments, "iO!O!", &descriptor, &PyList_Type, &outgoing, &PyDict_Type, &known_routes))
        return NULL;
    int count = 0;
    while (count < BATCH && count < PyList_Size(outgoing) &&
           describe_outgoing(count, PyList_GetItem(outgoing, count), known_routes)) {
        count++;
    }
    int sent = count ? sendmmsg(descriptor, messages, count, MSG_DONTWAIT) : 0;
    return PyLong_FromLong(sent < 0 ? 0 : sent);
}

static PyObject *create_timer(PyObject *module, PyObject *unused)
{
    int descriptor = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    return descriptor < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(descriptor);
}

static PyObject *set_timer(PyObject *module, PyObject *arguments)
{
    const long long second = 1000000000;
    int descriptor;
    long long nanoseconds;
    if (!PyArg_ParseTuple(arguments, "iL", &descriptor, &nanoseconds))
        return NULL;
    struct itimerspec once = {.it_value = {.tv_sec = nanoseconds / second, .tv_nsec = nanoseconds % second}};
    if (timerfd_settime(descriptor, 0, &once, NULL) < 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    return Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"receive_many", receive_many, METH_VARARGS, NULL},
    {"send_many", send_many, METH_VARARGS, NULL},
    {"create_timer", create_timer, METH_NOARGS, NULL},
    {"set_timer", set_timer, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "bncd.daemon._native", NULL, -1, methods};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddIntMacro(module, BATCH) < 0 || PyModule_AddIntMacro(module, CONTROL_BYTES) < 0))
        Py_CLEAR(module);
    return module;
}
