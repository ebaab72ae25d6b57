/* Methods that send and take packets. What the engine changes in place is copied first. */
#include "binding.h"

METHOD(take_waiting)
{
    unsigned short destination, class_id;
    if (!PyArg_ParseTuple(args, "HH", &destination, &class_id))
        return NULL;
    struct stream *stream = stream_find(e->peers[destination], class_id);
    PyObject *list = PyList_New(0);
    if (!stream)
        return list;
    struct waiting *taken = source_take_waiting(e, e->peers[destination], stream);
    for (const struct waiting *each = taken; list && each; each = each->next)
        list = append_to(
            list, PyBytes_FromStringAndSize((const char *)each->packet, (Py_ssize_t)each->size));
    waiting_free(taken);
    stream_prune(e->peers[destination], stream);
    return list;
}

METHOD(send_datagram)
{
    const uint8_t *datagram;
    Py_ssize_t size;
    struct ends ends;
    if (!PyArg_ParseTuple(args, "y#O&", &datagram, &size, to_ends, &ends))
        return NULL;
    e->counters.control_bytes += (size_t)size + outer_bytes(&ends.remote);
    if (size > MAX_SEND_BYTES) {
        e->drops.over_interface_mtu++;
    } else {
        uint8_t *copy = memcpy(outbox_reserve(e, (size_t)size), datagram, (size_t)size);
        outbox_commit(e, &ends, copy, (size_t)size, (struct manner){.priority = PRIORITY_CONTROL});
    }
    Py_RETURN_NONE;
}

METHOD(send_frame)
{
    unsigned hop, priority;
    uint8_t *body;
    Py_ssize_t size;
    int whole;
    if (!PyArg_ParseTuple(args, "Iy#Ip", &hop, &body, &size, &priority, &whole))
        return NULL;
    struct link *link = map_get(&e->links, hop);
    struct frame frame = {.body = body, .body_size = (size_t)size};
    if (link)
        link_send(e, link, frame, priority, whole);
    else
        e->drops.no_next_link++;
    Py_RETURN_NONE;
}

METHOD(send_dumb)
{
    uint8_t *header, *payload;
    Py_ssize_t header_size, payload_size;
    unsigned priority;
    if (!PyArg_ParseTuple(args, "y#y#I", &header, &header_size, &payload, &payload_size,
                          &priority) ||
        !require(header_size <= MAX_FRAME_BYTES && dumb_is_whole(header, (size_t)header_size) &&
                     header[DUMB_POSITION] < header[DUMB_HOPS],
                 "the header has no next hop"))
        return NULL;
    uint8_t *copy = memcpy(tun_scratch(e, (size_t)header_size), header, (size_t)header_size);
    struct frame frame = {copy, payload, (size_t)header_size, (size_t)payload_size, 0, false};
    dumb_send(e, frame, priority);
    Py_RETURN_NONE;
}

METHOD(seal)
{
    unsigned short destination;
    const uint8_t *packet;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "Hy#", &destination, &packet, &size) ||
        !require(size <= MAX_PACKET_BYTES, "too large for an IP packet"))
        return NULL;
    const struct peer *peer = e->peers[destination];
    if (!peer || !peer->session || !source_seal(e, peer->session, packet, (size_t)size, e->payload))
        Py_RETURN_NONE;
    return PyBytes_FromStringAndSize((const char *)e->payload, size + PAYLOAD_OVERHEAD);
}

METHOD(open)
{
    unsigned short source;
    const uint8_t *payload;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "Hy#", &source, &payload, &size))
        return NULL;
    if (size > MAX_PACKET_BYTES + PAYLOAD_OVERHEAD) {
        e->drops.malformed_payload++;
    } else {
        uint8_t *copy = memcpy(tun_scratch(e, (size_t)size), payload, (size_t)size);
        payload_open(e, source, (struct frame){.payload = copy, .payload_size = (size_t)size});
    }
    Py_RETURN_NONE;
}

METHOD(write_packet)
{
    const uint8_t *packet;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &packet, &size))
        return NULL;
    tun_write(e, packet, (size_t)size, NULL);
    Py_RETURN_NONE;
}

METHOD(step)
{
    double now;
    if (!PyArg_ParseTuple(args, "d", &now) || !require(!e->has_thread, "its thread steps it"))
        return NULL;
    return PyBool_FromLong(engine_step(e, now));
}
