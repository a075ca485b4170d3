/* The module bncd.protocol.flow._native. */
#include "flow.h"

PyTypeObject *batches_type, *progress_type;
PyObject *field_basis, *field_combine;

static PyMethodDef functions[] = {
    {"enqueue", enqueue, METH_VARARGS, NULL},
    {"settle", settle, METH_O, NULL},
    {"pack_run", pack_run, METH_VARARGS, NULL},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "bncd.protocol.flow._native", NULL, -1, functions};

static bool import_field(void)
{
    PyObject *field = PyImport_ImportModule("bncd.field");
    field_basis = field ? PyObject_GetAttrString(field, "Basis") : NULL;
    field_combine = field_basis ? PyObject_GetAttrString(field, "combine") : NULL;
    Py_XDECREF(field);
    return field_combine != NULL;
}

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = import_field() ? PyModule_Create(&definition) : NULL;
    batches_type = module ? define_type(module, &batches_spec) : NULL;
    progress_type = batches_type ? define_type(module, &progress_spec) : NULL;
    if (!progress_type)
        Py_CLEAR(module);
    return module;
}
