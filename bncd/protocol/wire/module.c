/* The module bncd.protocol.wire._native: sorts the data frames among opened packets by their blocks. */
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

/* Adds a frame to the group of its block, or to a new one. */
static bool add_to_group(PyObject *groups, PyObject *frame, struct span bytes)
{
    for (Py_ssize_t index = PyList_Size(groups) - 1; index >= 0; index--) {
        PyObject *group = PyList_GetItem(groups, index);
        struct span first;
        if (!span_at(group, 0, &first))
            return false;
        if (describe_one_block(first, bytes))
            return PyList_Append(group, frame) == 0;
    }
    return append_new(groups, Py_BuildValue("[O]", frame)) == 0;
}

static PyObject *item_of(PyObject *group)
{
    struct span frame;
    if (!span_at(group, PyList_Size(group) - 1, &frame))
        return NULL;
    const uint8_t *last = frame.bytes;
    unsigned flags = last[FLAGS_AT] | (last[0] == STAMPED_DATA ? IS_STAMPED : 0);
    return Py_BuildValue("NINIIO", bytes_of(last + FLOW_AT, FLOW_BYTES), read_big_endian(last + BLOCK_AT, 4),
                         bytes_of(last + DESCRIPTION_AT, DESCRIPTION_BYTES), flags,
                         read_big_endian(last + AGE_AT, 2), group);
}

/* Moves the groups to the items. */
static bool end_groups(PyObject *groups, PyObject *items)
{
    Py_ssize_t count = PyList_Size(groups);
    for (Py_ssize_t index = 0; index < count; index++) {
        if (append_new(items, item_of(PyList_GetItem(groups, index))) < 0)
            return false;
    }
    return PyList_SetSlice(groups, 0, count, NULL) == 0;
}

static bool sort_packets(PyObject *packets, PyObject *groups, PyObject *items)
{
    for (Py_ssize_t index = 0; index < PyList_Size(packets); index++) {
        struct span bytes;
        if (!span_at(packets, index, &bytes))
            return false;
        PyObject *packet = PyList_GetItem(packets, index);
        if (is_lone_data_frame(bytes)) {
            if (!add_to_group(groups, packet, bytes))
                return false;
        } else if (!end_groups(groups, items) || PyList_Append(items, packet) < 0) {
            return false;
        }
    }
    return end_groups(groups, items);
}

static PyObject *group_data(PyObject *module, PyObject *packets)
{
    if (!PyList_Check(packets))
        return PyErr_Format(PyExc_TypeError, "the packets must be a list");
    PyObject *groups = PyList_New(0);
    PyObject *items = groups ? PyList_New(0) : NULL;
    if (items && !sort_packets(packets, groups, items))
        Py_CLEAR(items);
    Py_XDECREF(groups);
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
