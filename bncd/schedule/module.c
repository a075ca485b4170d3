/* Python's view of the scheduler. Every size is checked here, so the algorithms can trust theirs. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "schedule.h"

/* Tuning over all pairs takes under a second at this length, and minutes at a few times more. */
enum { MAX_ALL_PAIRS_TUNING = 512 };

static bool in_range(const char *what, long value, long least, long most)
{
    if (least <= value && value <= most)
        return true;
    PyErr_Format(PyExc_ValueError, "%s must be from %ld to %ld, not %ld", what, least, most, value);
    return false;
}

static bool valid_depth(double depth)
{
    if (depth >= 0 && depth <= INT_MAX)
        return true;
    PyErr_SetString(PyExc_ValueError, "the depth must be a number of slots, 0 or more");
    return false;
}

static bool can_tune(int packets, Dispersion dispersion)
{
    return !dispersion.all_pairs || in_range("to tune over all pairs, the number of packets", packets, 0,
                                             MAX_ALL_PAIRS_TUNING);
}

static bool read_length(PyObject *source, const char *what, int least, int most, int *length)
{
    Py_ssize_t size = PySequence_Size(source);
    *length = (int)size;
    return size >= 0 && in_range(what, size, least, most);
}

static bool read_integers(PyObject *source, int length, const char *what, int most, int *values)
{
    for (int i = 0; i < length; i++) {
        PyObject *item = PySequence_GetItem(source, i);
        if (!item)
            return false;
        long value = PyLong_AsLong(item);
        Py_DECREF(item);
        if ((value == -1 && PyErr_Occurred()) || !in_range(what, value, 0, most))
            return false;
        values[i] = (int)value;
    }
    return true;
}

static PyObject *list_of(const int *values, int length)
{
    PyObject *list = PyList_New(length);
    for (int i = 0; list && i < length; i++) {
        PyObject *item = PyLong_FromLong(values[i]);
        if (!item || PyList_SetItem(list, i, item) < 0)
            Py_CLEAR(list);
    }
    return list;
}

static int *new_sequence(int packets)
{
    int *sequence = PyMem_Malloc((packets + 1) * sizeof(int));
    if (!sequence)
        PyErr_NoMemory();
    return sequence;
}

static int *read_sequence(PyObject *source, int *packets)
{
    if (!read_length(source, "the number of packets", 0, MAX_PACKETS, packets))
        return NULL;
    int *sequence = new_sequence(*packets);
    if (sequence && !read_integers(source, *packets, "a batch's index", MAX_BATCHES - 1, sequence)) {
        PyMem_Free(sequence);
        return NULL;
    }
    return sequence;
}

/* These two are converters for "O&". */
static int read_channel(PyObject *source, void *result)
{
    Channel *channel = result;
    return PyArg_Parse(source, "(dddd)", &channel->p, &channel->q, &channel->g, &channel->b);
}

static int read_dispersion(PyObject *source, void *result)
{
    int all_pairs, utility;
    if (!PyArg_Parse(source, "(pi)", &all_pairs, &utility) || !in_range("the utility", utility, 0, UTILITIES - 1))
        return false;
    *(Dispersion *)result = (Dispersion){all_pairs, utility};
    return true;
}

static bool read_block(Block *block, PyObject *ranks, PyObject *sent)
{
    if (!in_range("the number of packets", block->packets, 0, MAX_PACKETS) ||
        !read_length(ranks, "the number of batches", 1, MAX_BATCHES, &block->batches) ||
        !read_integers(ranks, block->batches, "a rank", MAX_RANK, block->ranks))
        return false;
    if (sent == Py_None) {
        memset(block->sent, 0, block->batches * sizeof(int));
        return true;
    }
    int length;
    return read_length(sent, "the length of sent", block->batches, block->batches, &length) &&
           read_integers(sent, length, "a count of packets sent", MAX_PACKETS, block->sent);
}

static PyObject *py_plan(PyObject *module, PyObject *args)
{
    PyObject *ranks, *sent;
    Block block;
    Dispersion dispersion;
    int iterations, tune;
    if (!PyArg_ParseTuple(args, "OiO&OipO&", &ranks, &block.packets, read_channel, &block.channel, &sent,
                          &iterations, &tune, read_dispersion, &dispersion) ||
        !read_block(&block, ranks, sent) || !in_range("iterations", iterations, 1, INT_MAX) ||
        (tune && !can_tune(block.packets, dispersion)))
        return NULL;
    Plan plan;
    plan.sequence = new_sequence(block.packets);
    if (!plan.sequence)
        return NULL;
    PyObject *result = plan_block(&block, iterations, tune ? &dispersion : NULL, &plan)
                           ? Py_BuildValue("NNd", list_of(plan.sequence, block.packets),
                                           list_of(plan.counts, block.batches), plan.expected_rank)
                           : PyErr_NoMemory();
    PyMem_Free(plan.sequence);
    return result;
}

static PyObject *py_allocate(PyObject *module, PyObject *args)
{
    PyObject *ranks;
    Block block;
    double depth;
    if (!PyArg_ParseTuple(args, "OiO&d", &ranks, &block.packets, read_channel, &block.channel, &depth) ||
        !read_block(&block, ranks, Py_None) || !valid_depth(depth))
        return NULL;
    int counts[MAX_BATCHES];
    return allocate_evenly_spaced(&block, depth, counts) ? list_of(counts, block.batches) : PyErr_NoMemory();
}

static PyObject *py_interleave(PyObject *module, PyObject *source)
{
    int counts[MAX_BATCHES], batches, packets = 0;
    if (!read_length(source, "the number of batches", 0, MAX_BATCHES, &batches) ||
        !read_integers(source, batches, "a count", MAX_PACKETS, counts))
        return NULL;
    for (int batch = 0; batch < batches; batch++)
        packets += counts[batch];
    if (!in_range("the number of packets", packets, 0, MAX_PACKETS))
        return NULL;
    int *sequence = new_sequence(packets);
    if (!sequence)
        return NULL;
    interleave(counts, batches, packets, sequence);
    PyObject *result = list_of(sequence, packets);
    PyMem_Free(sequence);
    return result;
}

static int *read_sequence_and_dispersion(PyObject *args, int *packets, Dispersion *dispersion)
{
    PyObject *source;
    if (!PyArg_ParseTuple(args, "OO&", &source, read_dispersion, dispersion))
        return NULL;
    return read_sequence(source, packets);
}

static PyObject *py_fine_tune(PyObject *module, PyObject *args)
{
    Dispersion dispersion;
    int packets, *sequence = read_sequence_and_dispersion(args, &packets, &dispersion);
    if (!sequence)
        return NULL;
    PyObject *result = NULL;
    if (can_tune(packets, dispersion))
        result = fine_tune(sequence, packets, dispersion) ? list_of(sequence, packets) : PyErr_NoMemory();
    PyMem_Free(sequence);
    return result;
}

static PyObject *py_efficiency(PyObject *module, PyObject *args)
{
    Dispersion dispersion;
    int packets, *sequence = read_sequence_and_dispersion(args, &packets, &dispersion);
    if (!sequence)
        return NULL;
    double value;
    bool done = efficiency(sequence, packets, dispersion, &value);
    PyMem_Free(sequence);
    return done ? PyFloat_FromDouble(value) : PyErr_NoMemory();
}

static bool valid_series(Series series)
{
    return valid_depth(series.depth) && in_range("the number of packets", series.max_packets, 0, MAX_PACKETS) &&
           in_range("a rank", series.max_rank, 0, MAX_RANK);
}

static PyObject *py_arrival_tails(PyObject *module, PyObject *args)
{
    Series series;
    if (!PyArg_ParseTuple(args, "O&dii", read_channel, &series.channel, &series.depth, &series.max_packets,
                          &series.max_rank) ||
        !valid_series(series))
        return NULL;
    size_t entries = (series.max_packets + 1) * (series.max_rank + 1);
    PyObject *tails = PyByteArray_FromStringAndSize(NULL, entries * sizeof(double));
    if (tails)
        arrival_tails(series, (double *)PyByteArray_AsString(tails));
    return tails;
}

static PyObject *py_worthwhile_packets(PyObject *module, PyObject *args)
{
    Series series;
    double least_gain;
    if (!PyArg_ParseTuple(args, "O&ddii", read_channel, &series.channel, &series.depth, &least_gain,
                          &series.max_packets, &series.max_rank) ||
        !valid_series(series))
        return NULL;
    int counts[MAX_RANK + 1];
    worthwhile_packets(series, least_gain, counts);
    return list_of(counts, series.max_rank + 1);
}

static PyObject *list_of_floats(const double *values, int length)
{
    PyObject *list = PyList_New(length);
    for (int i = 0; list && i < length; i++) {
        PyObject *item = PyFloat_FromDouble(values[i]);
        if (!item || PyList_SetItem(list, i, item) < 0)
            Py_CLEAR(list);
    }
    return list;
}

static PyObject *py_rank_moments(PyObject *module, PyObject *args)
{
    Series series;
    int hops;
    if (!PyArg_ParseTuple(args, "O&diii", read_channel, &series.channel, &series.depth, &hops, &series.max_rank,
                          &series.max_packets) ||
        !valid_series(series) || !in_range("the number of hops", hops, 1, INT_MAX))
        return NULL;
    int length = series.max_packets + 1;
    double *means = PyMem_Malloc(2 * length * sizeof(double));
    if (!means)
        return PyErr_NoMemory();
    double *variances = means + length;
    rank_moments(series, hops, means, variances);
    PyObject *result = Py_BuildValue("NN", list_of_floats(means, length), list_of_floats(variances, length));
    PyMem_Free(means);
    return result;
}

static PyMethodDef methods[] = {
    {"plan", py_plan, METH_VARARGS, NULL},
    {"allocate", py_allocate, METH_VARARGS, NULL},
    {"interleave", py_interleave, METH_O, NULL},
    {"fine_tune", py_fine_tune, METH_VARARGS, NULL},
    {"efficiency", py_efficiency, METH_VARARGS, NULL},
    {"arrival_tails", py_arrival_tails, METH_VARARGS, NULL},
    {"worthwhile_packets", py_worthwhile_packets, METH_VARARGS, NULL},
    {"rank_moments", py_rank_moments, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "bncd.schedule._native",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModuleDef_Init(&definition);
}
