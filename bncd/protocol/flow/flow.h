/* What the files of bncd.protocol.flow._native share. Its functions are documented in _native.pyi. */
#include "../wire/layout.h"

struct batch {
    int rank;
    PyObject *add_to_basis; /* the method of a bncd.field.Basis, made with the first row that arrives */
    PyObject *rows;         /* a list of `rank` rows; NULL before the first, and once they are released */
};

typedef struct {
    PyObject_HEAD
    unsigned number;
    uint8_t description[DESCRIPTION_BYTES];
    double born, deadline, heard_at;
    int batch_size, block_size;
    int rank;
    int longest_row;
    Py_ssize_t row_bytes;
    char is_released;
    struct batch *batches;
} Batches;

typedef struct {
    PyObject_HEAD
    Batches *block;
    int index;
    int emitted, passed, pending, sent;
    char is_planned, is_abandoned;
} Progress;

extern PyType_Spec batches_spec, progress_spec;
extern PyTypeObject *batches_type, *progress_type;
extern PyObject *field_basis, *field_combine; /* from bncd.field */

/* The rank that this node could still give the next hop. */
int progress_lacking(const Progress *progress);

/* NULL, with an exception set, unless the list has a Progress at this index. */
Progress *progress_at(PyObject *list, Py_ssize_t index);

PyObject *enqueue(PyObject *module, PyObject *arguments);
PyObject *settle(PyObject *module, PyObject *sent);
PyObject *pack_run(PyObject *module, PyObject *arguments);
