/* Seals and opens runs of packets. The cipher is the caller's. */
#include "session.h"

static PyTypeObject *replay_window_type;
static PyObject *invalid_tag; /* what the cipher raises for a packet that is not authentic */

/* Calls encrypt or decrypt with the header's nonce and no associated data. */
static PyObject *call_cipher(PyObject *cipher, const uint8_t *header, PyObject *text)
{
    PyObject *nonce = bytes_of(header + NONCE_AT, NONCE_BYTES);
    PyObject *result = nonce && text ? PyObject_CallFunctionObjArgs(cipher, nonce, text, Py_None, NULL) : NULL;
    Py_XDECREF(nonce);
    return result;
}

static bool check_prefix(Py_ssize_t size)
{
    if (size != COUNTER_AT)
        PyErr_Format(PyExc_ValueError, "a session's prefix is %d bytes", COUNTER_AT);
    return size == COUNTER_AT;
}

static PyObject *seal_one(PyObject *encrypt, const uint8_t *prefix, long long counter, PyObject *frames)
{
    if (counter > UINT32_MAX)
        return PyErr_Format(PyExc_OverflowError, "the counter would wrap, and reuse a nonce");
    uint8_t header[HEADER_BYTES];
    memcpy(header, prefix, COUNTER_AT);
    write_big_endian(header + COUNTER_AT, COUNTER_BYTES, (uint32_t)counter);
    PyObject *packet = bytes_of(header, HEADER_BYTES);
    if (packet)
        PyBytes_ConcatAndDel(&packet, call_cipher(encrypt, header, frames));
    return packet;
}

static PyObject *seal_run(PyObject *module, PyObject *arguments)
{
    PyObject *encrypt, *run;
    struct span prefix;
    long long counter;
    if (!PyArg_ParseTuple(arguments, "Oy#LO!", &encrypt, &prefix.bytes, &prefix.size, &counter, &PyList_Type, &run) ||
        !check_prefix(prefix.size))
        return NULL;
    if (counter < 0)
        return PyErr_Format(PyExc_OverflowError, "a counter is not negative");
    PyObject *packets = PyList_New(0);
    for (Py_ssize_t index = 0; packets && index < PyList_Size(run); index++) {
        if (append_new(packets, seal_one(encrypt, prefix.bytes, counter + index, PyList_GetItem(run, index))) < 0)
            Py_CLEAR(packets);
    }
    return packets;
}

struct opening {
    PyObject *decrypt;
    ReplayWindow *window;
    PyObject *opened;
    Py_ssize_t bytes, largest; /* of the packets that passed, as they were sealed */
    long long lateness;        /* the farthest that one of them came behind the highest counter */
    int short_ones, forged, replayed;
};

/* False, with an exception set, only for a fault that is not the packet's. */
static bool open_one(struct opening *run, struct span packet)
{
    if (packet.size <= HEADER_BYTES + TAG_BYTES) {
        run->short_ones++;
        return true;
    }
    uint8_t header[HEADER_BYTES];
    memcpy(header, packet.bytes, HEADER_BYTES);
    PyObject *sealed = bytes_of(packet.bytes + HEADER_BYTES, packet.size - HEADER_BYTES);
    PyObject *frames = call_cipher(run->decrypt, header, sealed);
    Py_XDECREF(sealed);
    if (!frames) {
        if (!PyErr_ExceptionMatches(invalid_tag))
            return false;
        PyErr_Clear();
        run->forged++;
        return true;
    }

    uint32_t counter = read_big_endian(header + COUNTER_AT, COUNTER_BYTES);
    if (!replay_accept(run->window, counter)) {
        Py_DECREF(frames);
        run->replayed++;
        return true;
    }
    run->bytes += packet.size;
    if (packet.size > run->largest)
        run->largest = packet.size;
    if (run->window->highest - counter > run->lateness)
        run->lateness = run->window->highest - counter;
    return append_new(run->opened, frames) == 0;
}

static PyObject *refusals(const struct opening *run)
{
    if (!run->short_ones && !run->forged && !run->replayed)
        return PyTuple_New(0);
    return Py_BuildValue("iii", run->short_ones, run->forged, run->replayed);
}

static PyObject *open_run(PyObject *module, PyObject *arguments)
{
    struct opening run = {0};
    struct span prefix, packet;
    PyObject *packets;
    Py_ssize_t position;
    if (!PyArg_ParseTuple(arguments, "Oy#O!O!n", &run.decrypt, &prefix.bytes, &prefix.size, replay_window_type,
                          &run.window, &PyList_Type, &packets, &position) ||
        !check_prefix(prefix.size))
        return NULL;
    run.opened = PyList_New(0);
    for (; run.opened && position < PyList_Size(packets); position++) {
        bool is_bytes = span_at(packets, position, &packet);
        if (is_bytes && (packet.size < COUNTER_AT || memcmp(packet.bytes, prefix.bytes, COUNTER_AT) != 0))
            break;
        if (!is_bytes || !open_one(&run, packet))
            Py_CLEAR(run.opened);
    }
    if (!run.opened)
        return NULL;
    return Py_BuildValue("NnnnLN", run.opened, position, run.bytes, run.largest, run.lateness, refusals(&run));
}

static PyMethodDef functions[] = {
    {"seal_run", seal_run, METH_VARARGS, NULL},
    {"open_run", open_run, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "bncd.protocol.session._native", NULL, -1, functions};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *exceptions = PyImport_ImportModule("cryptography.exceptions");
    invalid_tag = exceptions ? PyObject_GetAttrString(exceptions, "InvalidTag") : NULL;
    Py_XDECREF(exceptions);
    PyObject *module = invalid_tag ? PyModule_Create(&definition) : NULL;
    if (module && !(replay_window_type = define_type(module, &replay_window_spec)))
        Py_CLEAR(module);
    return module;
}
