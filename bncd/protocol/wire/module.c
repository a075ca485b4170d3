/* The module bncd.protocol.wire._native: finds the runs of data frames among opened packets. */
#include "layout.h"

static bool is_lone_data_frame(struct span packet)
{
    return packet.size > ROW_AT && (packet.bytes[0] == DATA || packet.bytes[0] == STAMPED_DATA) &&
           FLOW_AT + (Py_ssize_t)read_big_endian(packet.bytes + LENGTH_AT, 2) == packet.size;
}

static bool describe_one_block(struct span one, struct span other)
{
    return memcmp(one.bytes + FLOW_AT, other.bytes + FLOW_AT, BATCH_AT - FLOW_AT) == 0;
}

static PyObject *data_run(PyObject *packets, Py_ssize_t start, Py_ssize_t end, const uint8_t *last)
{
    unsigned flags = last[FLAGS_AT] | (last[0] == STAMPED_DATA ? IS_STAMPED : 0);
    return Py_BuildValue("NINIIN", bytes_of(last + FLOW_AT, FLOW_BYTES), read_big_endian(last + BLOCK_AT, 4),
                         bytes_of(last + DESCRIPTION_AT, DESCRIPTION_BYTES), flags,
                         read_big_endian(last + AGE_AT, 2), PyList_GetSlice(packets, start, end));
}

/* The item that begins at `*position`, which moves past it. */
static PyObject *next_item(PyObject *packets, Py_ssize_t *position)
{
    Py_ssize_t start = (*position)++;
    struct span last, next;
    if (!span_at(packets, start, &last))
        return NULL;
    if (!is_lone_data_frame(last))
        return Py_NewRef(PyList_GetItem(packets, start));
    for (; *position < PyList_Size(packets); (*position)++) {
        if (!span_at(packets, *position, &next))
            return NULL;
        if (!is_lone_data_frame(next) || !describe_one_block(last, next))
            break;
        last = next;
    }
    return data_run(packets, start, *position, last.bytes);
}

static PyObject *group_data(PyObject *module, PyObject *packets)
{
    if (!PyList_Check(packets))
        return PyErr_Format(PyExc_TypeError, "the packets must be a list");
    PyObject *items = PyList_New(0);
    for (Py_ssize_t position = 0; items && position < PyList_Size(packets);) {
        if (append_new(items, next_item(packets, &position)) < 0)
            Py_CLEAR(items);
    }
    return items;
}

static PyMethodDef functions[] = {
    {"group_data", group_data, METH_O, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "bncd.protocol.wire._native", NULL, -1, functions};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModule_Create(&definition);
}
