/* Progress: what one next hop has of one batch, and the loops that keep its counts. */
#include "flow.h"

int progress_lacking(const Progress *progress)
{
    int lacking = progress->block->batches[progress->index].rank - progress->passed;
    return lacking > 0 && !progress->is_abandoned && !progress->block->is_released ? lacking : 0;
}

Progress *progress_at(PyObject *list, Py_ssize_t index)
{
    PyObject *item = PyList_GetItem(list, index);
    if (item && Py_TYPE(item) != progress_type)
        item = PyErr_Format(PyExc_TypeError, "each item must be a Progress");
    return (Progress *)item;
}

PyObject *enqueue(PyObject *module, PyObject *arguments)
{
    PyObject *queue, *batches;
    struct span order;
    if (!PyArg_ParseTuple(arguments, "O!O!y#", &PyList_Type, &queue, &PyList_Type, &batches, &order.bytes, &order.size))
        return NULL;
    for (Py_ssize_t position = 0; position < order.size; position++) {
        Progress *progress = progress_at(batches, order.bytes[position]);
        if (!progress || PyList_Append(queue, (PyObject *)progress) < 0)
            return NULL;
        progress->pending++;
    }
    return Py_NewRef(Py_None);
}

PyObject *settle(PyObject *module, PyObject *sent)
{
    if (!PyList_Check(sent))
        return PyErr_Format(PyExc_TypeError, "the batches must be a list");
    PyObject *lacking = PyDict_New();
    for (Py_ssize_t position = 0; lacking && position < PyList_Size(sent); position++) {
        Progress *progress = progress_at(sent, position);
        if (progress && progress->pending > 0)
            progress->pending--;
        if (!progress || (progress_lacking(progress) && PyDict_SetItem(lacking, (PyObject *)progress, Py_None) < 0))
            Py_CLEAR(lacking);
    }
    return lacking;
}

static PyObject *progress_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    Batches *block;
    int index;
    if (!PyArg_ParseTuple(arguments, "O!i:Progress", batches_type, &block, &index))
        return NULL;
    if (index < 0 || index >= block->block_size)
        return PyErr_Format(PyExc_ValueError, "the block has no batch %d", index);
    Progress *self = (Progress *)PyType_GenericAlloc(type, 0);
    if (self) {
        self->block = (Batches *)Py_NewRef((PyObject *)block);
        self->index = index;
    }
    return (PyObject *)self;
}

static void progress_dealloc(PyObject *self)
{
    Py_DECREF((PyObject *)((Progress *)self)->block);
    free_object(self);
}

static PyObject *progress_confirm(PyObject *object, PyObject *arguments)
{
    Progress *self = (Progress *)object;
    unsigned char rank;
    if (!PyArg_ParseTuple(arguments, "b", &rank))
        return NULL;
    self->passed = rank;
    self->is_planned = false;
    return Py_NewRef(Py_None);
}

static PyObject *progress_assume(PyObject *object, PyObject *arguments)
{
    PyObject *result = progress_confirm(object, arguments);
    if (result)
        ((Progress *)object)->pending = 0;
    return result;
}

static PyObject *progress_mark_planned(PyObject *self, PyObject *unused)
{
    ((Progress *)self)->is_planned = true;
    return Py_NewRef(Py_None);
}

static PyObject *progress_mark_forwarded(PyObject *object, PyObject *unused)
{
    Progress *self = (Progress *)object;
    self->emitted = self->block->batches[self->index].rank;
    return Py_NewRef(Py_None);
}

static PyObject *progress_abandon(PyObject *self, PyObject *unused)
{
    ((Progress *)self)->is_abandoned = true;
    return Py_NewRef(Py_None);
}

static PyObject *get_rank(PyObject *object, void *unused)
{
    Progress *self = (Progress *)object;
    return PyLong_FromLong(self->block->batches[self->index].rank);
}

static PyObject *get_lacking(PyObject *self, void *unused)
{
    return PyLong_FromLong(progress_lacking((Progress *)self));
}

static PyMethodDef methods[] = {
    {"confirm", progress_confirm, METH_VARARGS, NULL},
    {"assume", progress_assume, METH_VARARGS, NULL},
    {"mark_planned", progress_mark_planned, METH_NOARGS, NULL},
    {"mark_forwarded", progress_mark_forwarded, METH_NOARGS, NULL},
    {"abandon", progress_abandon, METH_NOARGS, NULL},
    {NULL},
};

static PyMemberDef members[] = {
    {"block", T_OBJECT_EX, offsetof(Progress, block), READONLY, NULL},
    {"index", T_INT, offsetof(Progress, index), READONLY, NULL},
    {"pending", T_INT, offsetof(Progress, pending), READONLY, NULL},
    {"sent", T_INT, offsetof(Progress, sent), READONLY, NULL},
    {"is_planned", T_BOOL, offsetof(Progress, is_planned), READONLY, NULL},
    {NULL},
};

static PyGetSetDef properties[] = {
    {"rank", get_rank, NULL, NULL},
    {"lacking", get_lacking, NULL, NULL},
    {NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, progress_new},
    {Py_tp_dealloc, progress_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_members, members},
    {Py_tp_getset, properties},
    {0, NULL},
};

PyType_Spec progress_spec = {
    .name = "bncd.protocol.flow.Progress",
    .basicsize = sizeof(Progress),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};
