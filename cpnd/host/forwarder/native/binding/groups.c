/* The method that tells the engine of a group of gateways. */
#include "binding.h"

static bool read_group(const uint8_t *packed, size_t size, struct group **slot)
{
    if (!require(size % sizeof(struct node_list) == 0, "not packed lists of nodes"))
        return false;
    if (!size)
        return true;
    struct group *group = malloc(sizeof *group + size);
    if (!group)
        return PyErr_NoMemory();
    group->list_count = size / sizeof(struct node_list);
    memcpy(group->lists, packed, size);
    for (size_t at = 0; at < group->list_count; at++)
        group->lists[at].count = (uint16_t)smaller(group->lists[at].count, MAX_GATEWAYS);
    *slot = group;
    return true;
}

METHOD(set_gateways)
{
    unsigned number;
    const uint8_t *packed;
    Py_ssize_t size;
    PyObject *held;
    struct group *group = NULL;
    if (!PyArg_ParseTuple(args, "Iy#O!", &number, &packed, &size, &PyList_Type, &held) ||
        !read_group(packed, (size_t)size, &group))
        return NULL;
    if (!gateways_set(&e->gateways, number, group))
        return PyErr_NoMemory();
    for (Py_ssize_t at = 0; at < PyList_Size(held); at++) {
        char *packet;
        if (PyBytes_AsStringAndSize(PyList_GetItem(held, at), &packet, &size) ||
            !require(size <= MAX_PACKET_BYTES, "too large for a packet"))
            return NULL;
        source_receive(e, (const uint8_t *)packet, (size_t)size, &(struct steering){0});
    }
    Py_RETURN_NONE;
}
