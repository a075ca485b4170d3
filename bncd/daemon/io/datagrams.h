/* What receive.c and send.c share. No call blocks, so the GIL is held throughout and guards their buffers. */

#define _GNU_SOURCE
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <netinet/in.h>
#include <sys/socket.h>

enum {
    BATCH = 64, /* datagrams in one system call; also the most that the kernel will segment */
    ADDRESS_BYTES = sizeof(struct sockaddr_in6),
    CONTROL_BYTES = CMSG_SPACE(sizeof(struct in6_pktinfo)) + CMSG_SPACE(sizeof(int)),
    ENDS_BYTES = CONTROL_BYTES + ADDRESS_BYTES,
};

/* A datagram's two ends, as the kernel spells them. Python sees them as ENDS_BYTES bytes. */
struct ends {
    _Alignas(struct cmsghdr) char control[CONTROL_BYTES]; /* the local address and the TTL, if asked for */
    struct sockaddr_in6 remote;                           /* or a shorter IPv4 one, then zeros */
};

void prepare_to_receive(void);
PyObject *receive_many(PyObject *module, PyObject *arguments);
PyObject *group_by_prefix(PyObject *module, PyObject *arguments);
PyObject *send_many(PyObject *module, PyObject *arguments);
