/* Consecutive rows into messages. */
#include "framing.h"

struct unpacking {
    Py_ssize_t limit;     /* of a message's bytes */
    PyObject *messages;   /* those that start and end in the rows */
    PyObject *head;       /* the end of a message that started before the rows, or NULL */
    PyObject *unfinished; /* the chunks so far of the present message; NULL if it cannot be whole */
    bool in_head;         /* no message has started or ended yet */
    uint32_t number;      /* of the present message */
};

/* Functions that return bool give false with an exception set. */

static bool start_message(struct unpacking *state)
{
    Py_XDECREF(state->unfinished);
    state->unfinished = bytes_of(NULL, 0);
    state->in_head = false;
    return state->unfinished != NULL;
}

static bool extend_message(struct unpacking *state, const uint8_t *piece, Py_ssize_t size)
{
    if (state->unfinished && PyBytes_Size(state->unfinished) + size > state->limit)
        Py_CLEAR(state->unfinished);
    if (!state->unfinished)
        return true;
    PyBytes_ConcatAndDel(&state->unfinished, bytes_of(piece, size));
    return state->unfinished != NULL;
}

static bool end_message(struct unpacking *state)
{
    PyObject *message = state->unfinished;
    state->unfinished = NULL;
    state->number++;
    if (state->in_head) {
        state->in_head = false;
        state->head = message;
        return true;
    }
    return !message || append_new(state->messages, message) == 0;
}

static bool unpack_row(struct unpacking *state, struct span row)
{
    if (row.size < NUMBER_BYTES)
        return true;
    state->number = read_big_endian(row.bytes, NUMBER_BYTES);
    for (Py_ssize_t position = NUMBER_BYTES; position + CHUNK_HEADER_BYTES < row.size;) {
        uint32_t header = read_big_endian(row.bytes + position, CHUNK_HEADER_BYTES);
        Py_ssize_t start = position + CHUNK_HEADER_BYTES, length = header & LENGTH_MASK;
        position = start + length;
        if (length == 0 || position > row.size)
            break;
        if (header & STARTS && !start_message(state))
            return false;
        if (!extend_message(state, row.bytes + start, length))
            return false;
        if (!(header & ENDS))
            break; /* it goes on in the next row */
        if (!end_message(state))
            return false;
    }
    return true;
}

static PyObject *or_none(PyObject *object)
{
    return object ? object : Py_None;
}

PyObject *unpack_rows(PyObject *module, PyObject *arguments)
{
    PyObject *rows;
    struct unpacking state = {.in_head = true};
    if (!PyArg_ParseTuple(arguments, "O!n", &PyList_Type, &rows, &state.limit))
        return NULL;
    state.messages = PyList_New(0);
    state.unfinished = bytes_of(NULL, 0);

    bool ok = state.messages && state.unfinished;
    for (Py_ssize_t index = 0; ok && index < PyList_Size(rows); index++) {
        struct span row;
        ok = span_at(rows, index, &row) && unpack_row(&state, row);
    }
    PyObject *result = NULL;
    if (ok) {
        PyObject *head = state.in_head ? state.unfinished : state.head;
        PyObject *tail = state.in_head ? NULL : state.unfinished;
        result = Py_BuildValue("OOONI", or_none(head), state.messages, or_none(tail),
                               PyBool_FromLong(state.in_head), state.number & NUMBER_MASK);
    }
    Py_XDECREF(state.messages);
    Py_XDECREF(state.head);
    Py_XDECREF(state.unfinished);
    return result;
}
