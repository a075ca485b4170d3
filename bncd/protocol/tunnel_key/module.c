/* Seals and opens runs of the records that wire/sealed.py lays out. The cipher is the caller's. */
#include "../../native.h"

enum {
    COUNTER_AT = 1, /* after the kind */
    HEADER_BYTES = COUNTER_AT + 8,
    TAG_BYTES = 16,
    NONCE_BYTES = 12, /* zeros, then the header */
    SALTED = 0x18,
    SALTING_BYTES = 1 + 16,
};

static void write_header(uint8_t *header, uint8_t kind, uint64_t counter)
{
    header[0] = kind;
    write_big_endian(header + COUNTER_AT, 4, (uint32_t)(counter >> 32));
    write_big_endian(header + COUNTER_AT + 4, 4, (uint32_t)counter);
}

static uint64_t counter_of(const uint8_t *header)
{
    return (uint64_t)read_big_endian(header + COUNTER_AT, 4) << 32 | read_big_endian(header + COUNTER_AT + 4, 4);
}

/* Calls encrypt or decrypt with the header's nonce. */
static PyObject *call_cipher(PyObject *cipher, const uint8_t *header, PyObject *text, PyObject *beside)
{
    uint8_t padded[NONCE_BYTES] = {0};
    memcpy(padded + NONCE_BYTES - HEADER_BYTES, header, HEADER_BYTES);
    PyObject *nonce = bytes_of(padded, NONCE_BYTES);
    PyObject *result = nonce && text ? PyObject_CallFunctionObjArgs(cipher, nonce, text, beside, NULL) : NULL;
    Py_XDECREF(nonce);
    return result;
}

static PyObject *seal_one(PyObject *encrypt, uint8_t kind, uint64_t counter, PyObject *content, PyObject *beside)
{
    uint8_t header[HEADER_BYTES];
    write_header(header, kind, counter);
    PyObject *record = bytes_of(header, HEADER_BYTES);
    if (record)
        PyBytes_ConcatAndDel(&record, call_cipher(encrypt, header, content, beside));
    return record;
}

static PyObject *seal_records(PyObject *module, PyObject *arguments)
{
    PyObject *encrypt, *contents, *beside;
    uint8_t kind;
    long long first; /* signed, so that no run can take the counter round to zero */
    if (!PyArg_ParseTuple(arguments, "ObLO!O", &encrypt, &kind, &first, &PyList_Type, &contents, &beside))
        return NULL;
    if (first < 0)
        return PyErr_Format(PyExc_OverflowError, "a counter is not negative");
    PyObject *records = PyList_New(0);
    for (Py_ssize_t index = 0; records && index < PyList_Size(contents); index++) {
        PyObject *content = PyList_GetItem(contents, index);
        if (append_new(records, seal_one(encrypt, kind, (uint64_t)first + index, content, beside)) < 0)
            Py_CLEAR(records);
    }
    return records;
}

/* Passes over a message's salt. False, with an exception set, if what is left cannot be a record. */
static bool record_at(PyObject *messages, Py_ssize_t index, struct span *record)
{
    if (!span_at(messages, index, record))
        return false;
    if (record->size >= SALTING_BYTES && record->bytes[0] == SALTED) {
        record->bytes += SALTING_BYTES;
        record->size -= SALTING_BYTES;
    }
    if (record->size < HEADER_BYTES + TAG_BYTES)
        PyErr_Format(PyExc_ValueError, "a record is too short");
    return record->size >= HEADER_BYTES + TAG_BYTES;
}

static PyObject *open_one(PyObject *decrypt, struct span record, uint8_t kind, uint64_t first, Py_ssize_t index)
{
    uint8_t header[HEADER_BYTES];
    write_header(header, kind, first + index);
    if (first + index < first || memcmp(header, record.bytes, HEADER_BYTES) != 0)
        return PyErr_Format(PyExc_ValueError, "the records are not of one run");
    PyObject *sealed = bytes_of(record.bytes + HEADER_BYTES, record.size - HEADER_BYTES);
    PyObject *content = call_cipher(decrypt, header, sealed, Py_None);
    Py_XDECREF(sealed);
    return content;
}

static PyObject *open_records(PyObject *module, PyObject *arguments)
{
    PyObject *decrypt, *messages;
    struct span record;
    if (!PyArg_ParseTuple(arguments, "OO!", &decrypt, &PyList_Type, &messages) || !record_at(messages, 0, &record))
        return NULL;
    uint8_t kind = record.bytes[0];
    uint64_t first = counter_of(record.bytes);
    PyObject *contents = PyList_New(0);
    for (Py_ssize_t index = 0; contents && index < PyList_Size(messages); index++) {
        if (!record_at(messages, index, &record) ||
            append_new(contents, open_one(decrypt, record, kind, first, index)) < 0)
            Py_CLEAR(contents);
    }
    return contents ? Py_BuildValue("BKN", kind, (unsigned long long)first, contents) : NULL;
}

static PyMethodDef functions[] = {
    {"seal_records", seal_records, METH_VARARGS, NULL},
    {"open_records", open_records, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "bncd.protocol.tunnel_key._native", NULL, -1, functions,
};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModule_Create(&definition);
}
