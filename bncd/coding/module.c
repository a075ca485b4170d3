/* The module bncd.coding._native. Its functions are documented in _native.pyi. */
#include "framing.h"

static PyMethodDef functions[] = {
    {"cut_rows", cut_rows, METH_VARARGS, NULL},
    {"unpack_rows", unpack_rows, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "bncd.coding._native", NULL, -1, functions};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModule_Create(&definition);
}
