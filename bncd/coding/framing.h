/* The layout of a source row; docs/design.md is the specification. */
#include "../native.h"

enum { NUMBER_BYTES = 3, NUMBER_MASK = 0xFFFFFF, CHUNK_HEADER_BYTES = 2 };
enum { STARTS = 0x8000, ENDS = 0x4000, LENGTH_MASK = 0x3FFF };

PyObject *cut_rows(PyObject *module, PyObject *arguments);
PyObject *unpack_rows(PyObject *module, PyObject *arguments);
