/* Sends a run of datagrams one way, in few system calls. */

#include "datagrams.h"

#include <netinet/udp.h>
#include <stdint.h>
#include <string.h>

#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103 /* older C libraries lack it */
#endif

enum {
    MAX_COALESCED_BYTES = 65507, /* the kernel treats them as one datagram until it cuts them apart */
    SEGMENT_CONTROL_BYTES = CMSG_SPACE(sizeof(uint16_t)),
};

static struct ends way;
static size_t way_control_bytes;
static struct iovec vectors[BATCH];
static struct mmsghdr messages[BATCH];
static _Alignas(struct cmsghdr) char controls[BATCH][SEGMENT_CONTROL_BYTES + CONTROL_BYTES];

static int set_way(const char *ends, Py_ssize_t size)
{
    if (size == ENDS_BYTES) {
        memcpy(&way, ends, ENDS_BYTES);
        way_control_bytes = ((struct cmsghdr *)way.control)->cmsg_len;
        if (way_control_bytes <= CONTROL_BYTES)
            return 0;
    }
    PyErr_SetString(PyExc_ValueError, "these are not a datagram's ends");
    return -1;
}

/* Points the vectors at `count` packets from `first` on, each without its first `skip` bytes. */
static int fill_vectors(PyObject *packets, Py_ssize_t first, int count, Py_ssize_t skip)
{
    for (int index = 0; index < count; index++) {
        char *bytes;
        Py_ssize_t size;
        if (PyBytes_AsStringAndSize(PyList_GetItem(packets, first + index), &bytes, &size) < 0)
            return -1;
        if (skip < 0 || skip > size) {
            PyErr_Format(PyExc_ValueError, "cannot skip %zd bytes of %zd", skip, size);
            return -1;
        }
        vectors[index] = (struct iovec){.iov_base = bytes + skip, .iov_len = size - skip};
    }
    return 0;
}

/* How many of these datagrams, from the first on, can go as one: they must be equally long. */
static int count_alike(const struct iovec *datagrams, int available)
{
    size_t size = datagrams[0].iov_len;
    int count = 1;
    while (size && count < available && datagrams[count].iov_len == size &&
           (count + 1) * size <= MAX_COALESCED_BYTES) {
        count++;
    }
    return count;
}

/* Asks the kernel to cut this message into its datagrams again: UDP segmentation offload. */
static void ask_to_segment(struct msghdr *message, char *control)
{
    uint16_t size = message->msg_iov[0].iov_len;
    struct cmsghdr *header = (struct cmsghdr *)control;
    *header = (struct cmsghdr){.cmsg_len = CMSG_LEN(sizeof size), .cmsg_level = SOL_UDP, .cmsg_type = UDP_SEGMENT};
    memcpy(CMSG_DATA(header), &size, sizeof size);
    memcpy(control + SEGMENT_CONTROL_BYTES, way.control, way_control_bytes);
    message->msg_control = control;
    message->msg_controllen = SEGMENT_CONTROL_BYTES + way_control_bytes;
}

/* Returns how many messages now describe the first `count` vectors. */
static int fill_messages(int count, int coalesce)
{
    int filled = 0;
    for (int first = 0; first < count; filled++) {
        int together = coalesce ? count_alike(&vectors[first], count - first) : 1;
        messages[filled].msg_hdr = (struct msghdr){
            .msg_name = &way.remote,
            .msg_namelen = ADDRESS_BYTES,
            .msg_iov = &vectors[first],
            .msg_iovlen = together,
            .msg_control = way_control_bytes ? way.control : NULL,
            .msg_controllen = way_control_bytes,
        };
        if (together > 1)
            ask_to_segment(&messages[filled].msg_hdr, controls[filled]);
        first += together;
    }
    return filled;
}

PyObject *send_many(PyObject *module, PyObject *arguments)
{
    int descriptor, coalesce;
    PyObject *packets;
    const char *ends;
    Py_ssize_t ends_size, skip;
    if (!PyArg_ParseTuple(arguments, "iO!y#np", &descriptor, &PyList_Type, &packets, &ends, &ends_size, &skip,
                          &coalesce))
        return NULL;
    if (set_way(ends, ends_size) < 0)
        return NULL;

    Py_ssize_t total = PyList_Size(packets), sent = 0;
    while (sent < total) {
        int count = total - sent < BATCH ? total - sent : BATCH;
        if (fill_vectors(packets, sent, count, skip) < 0)
            return NULL;
        int offered = fill_messages(count, coalesce);
        int taken = sendmmsg(descriptor, messages, offered, MSG_DONTWAIT);
        if (taken < offered) {
            sent += taken > 0 ? messages[taken].msg_hdr.msg_iov - vectors : 0;
            break;
        }
        sent += count;
    }
    return PyLong_FromSsize_t(sent);
}
