/* Reads many datagrams at once, and sorts datagrams and messages into runs. */

#include "datagrams.h"

#include <errno.h>
#include <string.h>

enum {
    DATAGRAM_BYTES = 65536,
    STAGGER_BYTES = 1536, /* buffers a power of two apart would all compete for the same cache lines */
};

static struct mmsghdr messages[BATCH];
static struct iovec vectors[BATCH];
static struct ends ends[BATCH];
static char datagrams[BATCH][DATAGRAM_BYTES + STAGGER_BYTES];

/* Undoes what the kernel writes, which is only in the slots that it fills. */
static void reset_slots(int count)
{
    memset(ends, 0, count * sizeof *ends);
    for (int slot = 0; slot < count; slot++) {
        messages[slot].msg_hdr.msg_namelen = ADDRESS_BYTES;
        messages[slot].msg_hdr.msg_controllen = CONTROL_BYTES;
    }
}

void prepare_to_receive(void)
{
    for (int slot = 0; slot < BATCH; slot++) {
        vectors[slot] = (struct iovec){.iov_base = datagrams[slot], .iov_len = DATAGRAM_BYTES};
        messages[slot].msg_hdr = (struct msghdr){
            .msg_name = &ends[slot].remote,
            .msg_iov = &vectors[slot],
            .msg_iovlen = 1,
            .msg_control = ends[slot].control,
        };
    }
    reset_slots(BATCH);
}

/* The list that `runs` holds under these bytes, which is made if there is none. A borrowed reference. */
static PyObject *run_under(PyObject *runs, const void *bytes, Py_ssize_t size)
{
    PyObject *key = PyBytes_FromStringAndSize(bytes, size);
    if (!key)
        return NULL;
    PyObject *run = PyDict_GetItem(runs, key);
    if (!run && (run = PyList_New(0))) {
        int stored = PyDict_SetItem(runs, key, run);
        Py_DECREF(run);
        if (stored < 0)
            run = NULL;
    }
    Py_DECREF(key);
    return run;
}

static int add_received(PyObject *runs, int count)
{
    PyObject *run = NULL;
    for (int slot = 0; slot < count; slot++) {
        if (slot == 0 || memcmp(&ends[slot], &ends[slot - 1], ENDS_BYTES) != 0)
            run = run_under(runs, &ends[slot], ENDS_BYTES);
        PyObject *datagram = run ? PyBytes_FromStringAndSize(datagrams[slot], messages[slot].msg_len) : NULL;
        int appended = datagram ? PyList_Append(run, datagram) : -1;
        Py_XDECREF(datagram);
        if (appended < 0)
            return -1;
    }
    return 0;
}

PyObject *receive_many(PyObject *module, PyObject *arguments)
{
    int descriptor, room;
    if (!PyArg_ParseTuple(arguments, "ii", &descriptor, &room))
        return NULL;
    PyObject *runs = PyDict_New();
    if (!runs)
        return NULL;

    int count = BATCH, failed = 0;
    while (room > 0 && count == BATCH) {
        count = recvmmsg(descriptor, messages, room < BATCH ? room : BATCH, MSG_DONTWAIT, NULL);
        if (count < 0) {
            failed = errno != EAGAIN;
            break;
        }
        int added = add_received(runs, count);
        reset_slots(count);
        if (added < 0) {
            Py_DECREF(runs);
            return NULL;
        }
        room -= count;
    }
    return Py_BuildValue("NO", runs, failed || room <= 0 ? Py_True : Py_False);
}

PyObject *group_by_prefix(PyObject *module, PyObject *arguments)
{
    PyObject *list;
    Py_ssize_t wanted;
    if (!PyArg_ParseTuple(arguments, "O!n", &PyList_Type, &list, &wanted))
        return NULL;
    if (wanted < 0)
        return PyErr_Format(PyExc_ValueError, "a prefix cannot have %zd bytes", wanted);

    PyObject *runs = PyDict_New(), *run = NULL;
    const char *prefix = NULL; /* of `run`, inside a message that it holds */
    Py_ssize_t prefix_size = -1;
    for (Py_ssize_t index = 0; runs && index < PyList_Size(list); index++) {
        PyObject *message = Py_NewRef(PyList_GetItem(list, index));
        char *bytes;
        Py_ssize_t size;
        if (PyBytes_AsStringAndSize(message, &bytes, &size) < 0) {
            run = NULL;
        } else {
            size = size < wanted ? size : wanted;
            if (size != prefix_size || memcmp(bytes, prefix, size) != 0)
                run = run_under(runs, bytes, size);
            prefix = bytes;
            prefix_size = size;
        }
        if (!run || PyList_Append(run, message) < 0)
            Py_CLEAR(runs);
        Py_DECREF(message);
    }
    return runs;
}
