/* Small things that the native modules of the data path share. */
#ifndef BNCD_NATIVE_H
#define BNCD_NATIVE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <structmember.h>

#include "lists.h"

/* The contents of a bytes object, which must outlive this. */
struct span {
    const uint8_t *bytes;
    Py_ssize_t size;
};

/* False, with an exception set, unless the list has a bytes object at this index. */
static inline bool span_at(PyObject *list, Py_ssize_t index, struct span *span)
{
    PyObject *item = PyList_GetItem(list, index);
    char *bytes;
    if (!item || PyBytes_AsStringAndSize(item, &bytes, &span->size) < 0)
        return false;
    span->bytes = (const uint8_t *)bytes;
    return true;
}

static inline PyObject *bytes_of(const uint8_t *bytes, Py_ssize_t size)
{
    return PyBytes_FromStringAndSize((const char *)bytes, size);
}

/* A new bytes object, which may be written through `bytes` until Python sees it. */
static inline PyObject *blank_bytes(Py_ssize_t size, uint8_t **bytes)
{
    PyObject *object = PyBytes_FromStringAndSize(NULL, size);
    *bytes = object ? (uint8_t *)PyBytes_AsString(object) : NULL;
    return object;
}

static inline uint32_t read_big_endian(const uint8_t *bytes, int size)
{
    uint32_t value = 0;
    for (int index = 0; index < size; index++)
        value = value << 8 | bytes[index];
    return value;
}

static inline void write_big_endian(uint8_t *bytes, int size, uint32_t value)
{
    for (int index = size - 1; index >= 0; index--, value >>= 8)
        bytes[index] = (uint8_t)value;
}

/* The last step of a heap type's destructor. It also serves a subclass written in Python. */
static inline void free_object(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    freefunc release = (freefunc)PyType_GetSlot(type, Py_tp_free);
    release(self);
    Py_DECREF(type);
}

/* Makes a type and adds it to a module. The reference that it returns is never given up. */
static inline PyTypeObject *define_type(PyObject *module, PyType_Spec *spec)
{
    PyTypeObject *type = (PyTypeObject *)PyType_FromSpec(spec);
    return type && PyModule_AddType(module, type) == 0 ? type : NULL;
}

#endif
