/* Shared by the native modules that return lists. */

#include <Python.h>

/* Appends a new reference to a list, and gives the reference up. A NULL item is an error. */
static inline int append_new(PyObject *list, PyObject *item)
{
    int result = item ? PyList_Append(list, item) : -1;
    Py_XDECREF(item);
    return result;
}
