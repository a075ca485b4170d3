/* The module bncd.field._native. Its functions are documented in _native.pyi. */
#include "module.h"

bool check_argument_count(const char *function, Py_ssize_t given, Py_ssize_t wanted)
{
    if (given != wanted)
        PyErr_Format(PyExc_TypeError, "%s() takes %zd arguments, not %zd", function, wanted, given);
    return given == wanted;
}

void free_instance(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *kernel(PyObject *module, PyObject *unused)
{
    return PyUnicode_FromString(gf_kernel->name);
}

static PyObject *kernels(PyObject *module, PyObject *unused)
{
    PyObject *names = PyList_New(0);
    for (const struct gf_kernel *const *each = gf_kernels; names && *each; each++) {
        if (!(*each)->is_supported())
            continue;
        PyObject *name = PyUnicode_FromString((*each)->name);
        if (!name || PyList_Append(names, name) < 0)
            Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *use_kernel(PyObject *module, PyObject *args)
{
    const char *name;
    if (!PyArg_ParseTuple(args, "s:use_kernel", &name))
        return NULL;
    if (!gf_use_kernel(name))
        return PyErr_Format(PyExc_ValueError, "this CPU has no kernel called '%s'", name);
    return Py_NewRef(Py_None);
}

static PyMethodDef functions[] = {
    {"combine", FASTCALL(field_combine), METH_FASTCALL, "One linear combination of rows."},
    {"combine_many", FASTCALL(field_combine_many), METH_FASTCALL, "Several linear combinations of rows."},
    {"multiply", field_multiply, METH_VARARGS, "A matrix times rows that lie end to end in a buffer."},
    {"kernel", kernel, METH_NOARGS, "The name of the kernel in use."},
    {"kernels", kernels, METH_NOARGS, "The kernels that this CPU can run, fastest first."},
    {"use_kernel", use_kernel, METH_VARARGS, "Switches the whole process to the named kernel."},
    {NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "bncd.field._native",
    .m_size = -1,
    .m_methods = functions,
};

static bool add_type(PyObject *module, PyType_Spec *spec)
{
    PyObject *type = PyType_FromSpec(spec);
    bool added = type && PyModule_AddType(module, (PyTypeObject *)type) == 0;
    Py_XDECREF(type);
    return added;
}

PyMODINIT_FUNC PyInit__native(void)
{
    gf_init();
    PyObject *module = PyModule_Create(&definition);
    if (module && !(add_type(module, &basis_spec) && add_type(module, &solver_spec)))
        Py_CLEAR(module);
    return module;
}
