/* Messages into rows. */
#include "framing.h"

enum { LEAST_ROW_BYTES = NUMBER_BYTES + CHUNK_HEADER_BYTES + 1, MOST_ROW_BYTES = LENGTH_MASK };

/* A place in a list of messages. */
struct cursor {
    Py_ssize_t message;
    Py_ssize_t offset;
};

/* Fills a row from the cursor on, and moves the cursor. Returns the row's size, or -1 with an exception. */
static Py_ssize_t fill_row(uint8_t *row, Py_ssize_t row_bytes, PyObject *messages, struct cursor *cursor)
{
    Py_ssize_t size = NUMBER_BYTES;
    while (size + CHUNK_HEADER_BYTES < row_bytes && cursor->message < PyList_Size(messages)) {
        struct span message;
        if (!span_at(messages, cursor->message, &message))
            return -1;
        if (cursor->offset < 0 || cursor->offset >= message.size) {
            PyErr_SetString(PyExc_ValueError, "a message has no bytes left to send");
            return -1;
        }
        Py_ssize_t left = message.size - cursor->offset;
        Py_ssize_t room = row_bytes - size - CHUNK_HEADER_BYTES;
        Py_ssize_t length = left < room ? left : room;
        uint32_t header = (cursor->offset == 0 ? STARTS : 0) | (length == left ? ENDS : 0) | (uint32_t)length;

        write_big_endian(row + size, CHUNK_HEADER_BYTES, header);
        memcpy(row + size + CHUNK_HEADER_BYTES, message.bytes + cursor->offset, length);
        size += CHUNK_HEADER_BYTES + length;
        if (length == left)
            *cursor = (struct cursor){cursor->message + 1, 0};
        else
            cursor->offset += length;
    }
    return size;
}

PyObject *cut_rows(PyObject *module, PyObject *arguments)
{
    PyObject *messages;
    struct cursor cursor = {0};
    unsigned number;
    Py_ssize_t row_bytes, most_rows;
    int flush;
    if (!PyArg_ParseTuple(arguments, "O!nInnp", &PyList_Type, &messages, &cursor.offset, &number, &row_bytes,
                          &most_rows, &flush))
        return NULL;
    if (row_bytes < LEAST_ROW_BYTES || row_bytes > MOST_ROW_BYTES)
        return PyErr_Format(PyExc_ValueError, "a row has %d to %d bytes", LEAST_ROW_BYTES, MOST_ROW_BYTES);

    PyObject *rows = PyList_New(0);
    uint8_t row[MOST_ROW_BYTES];
    while (rows && PyList_Size(rows) < most_rows && cursor.message < PyList_Size(messages)) {
        struct cursor after = cursor;
        write_big_endian(row, NUMBER_BYTES, number + (uint32_t)cursor.message);
        Py_ssize_t size = fill_row(row, row_bytes, messages, &after);
        bool has_room = size >= 0 && size + CHUNK_HEADER_BYTES < row_bytes;
        if (has_room && !flush)
            break;
        if (size < 0 || append_new(rows, bytes_of(row, size)) < 0)
            Py_CLEAR(rows);
        cursor = after;
    }
    return rows ? Py_BuildValue("Nnn", rows, cursor.message, cursor.offset) : NULL;
}
