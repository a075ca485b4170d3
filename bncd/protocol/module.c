/* The per-packet loops of a busy relay. The cipher is the caller's; docs/wire.md gives the offsets. */

#include <Python.h>

#include <stdint.h>
#include <string.h>

#include "../lists.h"

enum { NONCE_AT = 2, COUNTER_AT = 10, HEADER_BYTES = 14, NONCE_BYTES = HEADER_BYTES - NONCE_AT };
enum { DATA = 1, LENGTH_AT = 1, FLOW_AT = 3, FLOW_BYTES = 8, FLAGS_AT = 32, AGE_AT = 33, ROW_AT = 35 };
enum { TOPS_UP = 0x40, HOPS_MASK = 0x3F };

static unsigned read_u16(const uint8_t *bytes)
{
    return bytes[0] << 8 | bytes[1];
}

/* Writes the header of a session's packet. False, with an exception set, if there can be none. */
static int write_header(char *header, PyObject *prefix, long long counter)
{
    if (PyBytes_Size(prefix) != COUNTER_AT) {
        PyErr_SetString(PyExc_ValueError, "a session's prefix is 10 bytes");
        return 0;
    }
    if (counter < 0 || counter > UINT32_MAX) {
        PyErr_SetString(PyExc_OverflowError, "the counter would wrap, and reuse a nonce");
        return 0;
    }
    memcpy(header, PyBytes_AsString(prefix), COUNTER_AT);
    for (int at = HEADER_BYTES - 1; at >= COUNTER_AT; at--, counter >>= 8) {
        header[at] = (char)counter;
    }
    return 1;
}

/* Calls encrypt or decrypt with the header's nonce and no associated data. */
static PyObject *call_cipher(PyObject *cipher, const char *header, PyObject *text)
{
    PyObject *nonce = PyBytes_FromStringAndSize(header + NONCE_AT, NONCE_BYTES);
    PyObject *result = nonce && text ? PyObject_CallFunctionObjArgs(cipher, nonce, text, Py_None, NULL) : NULL;
    Py_XDECREF(nonce);
    return result;
}

static PyObject *seal_one(PyObject *encrypt, const char *header, PyObject *frames)
{
    PyObject *packet = PyBytes_FromStringAndSize(header, HEADER_BYTES);
    if (packet)
        PyBytes_ConcatAndDel(&packet, call_cipher(encrypt, header, frames));
    return packet;
}

static PyObject *seal_run(PyObject *module, PyObject *arguments)
{
    PyObject *encrypt, *prefix, *run;
    long long counter;
    if (!PyArg_ParseTuple(arguments, "OSLO!", &encrypt, &prefix, &counter, &PyList_Type, &run))
        return NULL;
    PyObject *packets = PyList_New(0);
    char header[HEADER_BYTES];
    for (Py_ssize_t index = 0; packets && index < PyList_Size(run); index++) {
        if (!write_header(header, prefix, counter + index) ||
            append_new(packets, seal_one(encrypt, header, PyList_GetItem(run, index))) < 0) {
            Py_CLEAR(packets);
        }
    }
    return packets;
}

static PyObject *open_run(PyObject *module, PyObject *arguments)
{
    PyObject *decrypt, *prefix, *packets;
    long long counter;
    if (!PyArg_ParseTuple(arguments, "OSLO!", &decrypt, &prefix, &counter, &PyList_Type, &packets))
        return NULL;
    PyObject *run = PyList_New(0);
    char header[HEADER_BYTES], *packet;
    Py_ssize_t size;
    for (Py_ssize_t index = 0; run && index < PyList_Size(packets); index++) {
        if (!write_header(header, prefix, counter + index) ||
            PyBytes_AsStringAndSize(PyList_GetItem(packets, index), &packet, &size) < 0) {
            Py_CLEAR(run);
        } else if (size <= HEADER_BYTES || memcmp(packet, header, HEADER_BYTES) != 0) {
            break;
        } else {
            PyObject *sealed = PyBytes_FromStringAndSize(packet + HEADER_BYTES, size - HEADER_BYTES);
            if (append_new(run, call_cipher(decrypt, header, sealed)) < 0)
                Py_CLEAR(run);
            Py_XDECREF(sealed);
        }
    }
    return run;
}

static int is_lone_data_frame(const uint8_t *frame, Py_ssize_t size, const char *flow, int hops)
{
    return size > ROW_AT && frame[0] == DATA && FLOW_AT + read_u16(frame + LENGTH_AT) == size &&
           memcmp(frame + FLOW_AT, flow, FLOW_BYTES) == 0 && (frame[FLAGS_AT] & HOPS_MASK) + 1 == hops;
}

static PyObject *restamped(const uint8_t *frame, Py_ssize_t size, int hops, unsigned age_ms)
{
    PyObject *copy = PyBytes_FromStringAndSize((const char *)frame, size);
    if (copy) {
        char *bytes = PyBytes_AsString(copy);
        bytes[FLAGS_AT] = (char)(TOPS_UP | hops);
        bytes[AGE_AT] = (char)(age_ms >> 8);
        bytes[AGE_AT + 1] = (char)age_ms;
    }
    return copy;
}

static PyObject *restamp_run(PyObject *module, PyObject *arguments)
{
    PyObject *run, *flow;
    int hops;
    unsigned short delay_ms;
    Py_ssize_t longest, size;
    if (!PyArg_ParseTuple(arguments, "O!SiHn", &PyList_Type, &run, &flow, &hops, &delay_ms, &longest))
        return NULL;
    if (PyBytes_Size(flow) != FLOW_BYTES)
        return PyErr_Format(PyExc_ValueError, "a flow is %d bytes", FLOW_BYTES);
    PyObject *onward = PyList_New(0);
    for (Py_ssize_t index = 0; onward && index < PyList_Size(run); index++) {
        char *bytes;
        if (PyBytes_AsStringAndSize(PyList_GetItem(run, index), &bytes, &size) < 0) {
            Py_CLEAR(onward);
            break;
        }
        const uint8_t *frame = (const uint8_t *)bytes;
        if (size > longest || !is_lone_data_frame(frame, size, PyBytes_AsString(flow), hops))
            break;
        unsigned age_ms = read_u16(frame + AGE_AT) + delay_ms;
        if (age_ms > UINT16_MAX)
            break;
        if (append_new(onward, restamped(frame, size, hops, age_ms)) < 0)
            Py_CLEAR(onward);
    }
    return onward;
}

static PyMethodDef methods[] = {
    {"seal_run", seal_run, METH_VARARGS, NULL},
    {"open_run", open_run, METH_VARARGS, NULL},
    {"restamp_run", restamp_run, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "bncd.protocol._native", NULL, -1, methods};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModule_Create(&definition);
}
