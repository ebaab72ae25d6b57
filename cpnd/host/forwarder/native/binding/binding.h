/* The engine as a Python type. _native.pyi describes it. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "../engine.h"

typedef unsigned long long wide; /* for the format "K" */

/* Methods run with the engine's lock held. Its thread never wants the GIL, so both may be held. */
#define METHOD(name) PyObject *py_##name(struct engine *e, PyObject *args __attribute__((unused)))

#define LOCKED_METHODS(X)                                                                       \
    /* configure.c */                                                                           \
    X(set_prefixes) X(set_classes) X(set_link) X(set_link_addresses) X(watch_link)              \
    X(remove_link) X(add_session) X(use_session) X(remove_session) X(set_route) X(remove_route) \
    X(retire_session) X(add_socket) X(remove_socket) X(set_capturing)                           \
    /* groups.c */                                                                              \
    X(set_gateways)                                                                             \
    /* layer.c */                                                                               \
    X(set_treatments) X(set_link_layer) X(link_model)                                           \
    /* inspect.c */                                                                             \
    X(link_addresses) X(link_counts) X(session_sent) X(usage) X(sent_on) X(received_on)         \
    X(waiting) X(counters) X(drops) X(offloads)                                                 \
    /* packets.c */                                                                             \
    X(take_waiting) X(send_datagram) X(send_frame) X(send_dumb) X(seal) X(open) X(write_packet)

#define UNLOCKED_METHODS(X) X(fileno) X(is_tun_gone) X(poll) X(take_captured) X(step) \
    X(cipher_library)

#define DECLARE(name) METHOD(name);
LOCKED_METHODS(DECLARE)
UNLOCKED_METHODS(DECLARE)
#undef DECLARE

/* Raises ValueError unless the condition holds. */
bool require(bool condition, const char *complaint);
/* A converter for "O&", from packed bytes to `struct ends`. */
int to_ends(PyObject *packed, void *ends);
/* Appends and releases the item. If either is NULL or that fails, it releases the list too. */
PyObject *append_to(PyObject *list, PyObject *item);
