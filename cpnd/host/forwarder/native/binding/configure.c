/* Methods that fill the engine's tables. */
#include "binding.h"

static const char BAD_PREFIXES[] = "a prefix is malformed, or memory ran out";

METHOD(set_prefixes)
{
    const uint8_t *packed;
    Py_ssize_t size;
    struct prefixes table;
    if (!PyArg_ParseTuple(args, "y#", &packed, &size))
        return NULL;
    if (!require(prefixes_build(&table, packed, (size_t)size), BAD_PREFIXES)) {
        prefixes_free(&table);
        return NULL;
    }
    prefixes_free(&e->prefixes);
    e->prefixes = table;
    Py_RETURN_NONE;
}

/* Even when it fails it may leave a rule in `slot`, for the caller to free. */
static bool read_rule(PyObject *fields, struct rule **slot)
{
    unsigned short class_id;
    const uint8_t *dscp, *protocols, *ports, *sources, *destinations;
    Py_ssize_t dscp_size, protocols_size, ports_size, sources_size, destinations_size;
    struct rule *rule;
    if (!PyArg_ParseTuple(fields, "Hy#y#y#y#y#", &class_id, &dscp, &dscp_size, &protocols,
                          &protocols_size, &ports, &ports_size, &sources, &sources_size,
                          &destinations, &destinations_size) ||
        !require(dscp_size == sizeof rule->dscp && protocols_size == sizeof rule->protocols &&
                     (!ports_size || ports_size == PORT_BITMAP_BYTES),
                 "a bitmap has the wrong size"))
        return false;
    if (!(rule = *slot = calloc(1, sizeof *rule + (size_t)ports_size)))
        return PyErr_NoMemory();
    rule->class_id = class_id;
    memcpy(rule->dscp, dscp, sizeof rule->dscp);
    memcpy(rule->protocols, protocols, sizeof rule->protocols);
    memcpy(rule->ports, ports, (size_t)ports_size);
    rule->has_ports = ports_size;
    rule->has_sources = sources_size;
    rule->has_destinations = destinations_size;
    return require(prefixes_build(&rule->sources, sources, (size_t)sources_size) &&
                       prefixes_build(&rule->destinations, destinations, (size_t)destinations_size),
                   BAD_PREFIXES);
}

METHOD(set_classes)
{
    struct rule *rules = NULL, **end = &rules;
    for (Py_ssize_t at = 0; at < PyTuple_Size(args); at++, end = &(*end)->next) {
        if (!read_rule(PyTuple_GetItem(args, at), end)) {
            rules_free(rules);
            return NULL;
        }
    }
    rules_free(e->rules);
    e->rules = rules;
    Py_RETURN_NONE;
}

METHOD(set_link)
{
    unsigned hop;
    int max_datagram, is_up;
    if (!PyArg_ParseTuple(args, "Iip", &hop, &max_datagram, &is_up))
        return NULL;
    struct link *link = link_ensure(e, hop);
    if (!link)
        return PyErr_NoMemory();
    link->max_datagram = max_datagram < MIN_DATAGRAM_BYTES
                             ? MIN_DATAGRAM_BYTES
                             : smaller((size_t)max_datagram, MAX_SEND_BYTES);
    link->is_up = is_up;
    Py_RETURN_NONE;
}

METHOD(set_link_addresses)
{
    unsigned hop;
    struct ends ends;
    if (!PyArg_ParseTuple(args, "IO&", &hop, to_ends, &ends))
        return NULL;
    struct link *link = map_get(&e->links, hop);
    if (link) {
        link->ends = ends;
        link->has_remote = true;
    }
    Py_RETURN_NONE;
}

static PyObject *act_on_number(struct engine *e, PyObject *args,
                               void act(struct engine *, uint32_t))
{
    unsigned number;
    if (!PyArg_ParseTuple(args, "I", &number))
        return NULL;
    act(e, number);
    Py_RETURN_NONE;
}

static void link_watch(struct engine *e, uint32_t hop)
{
    struct link *link = map_get(&e->links, hop);
    if (link)
        link->is_watched = true;
}

METHOD(watch_link) { return act_on_number(e, args, link_watch); }
METHOD(remove_link) { return act_on_number(e, args, link_remove); }
METHOD(use_session) { return act_on_number(e, args, session_use); }
METHOD(retire_session) { return act_on_number(e, args, session_retire); }
METHOD(remove_session) { return act_on_number(e, args, session_remove); }
METHOD(remove_socket) { return act_on_number(e, args, port_remove); }

METHOD(add_session)
{
    unsigned index, layer, peer, remote_index;
    const uint8_t *send, *receive;
    Py_ssize_t send_size, receive_size;
    if (!PyArg_ParseTuple(args, "IIIIy#y#", &index, &layer, &peer, &remote_index, &send,
                          &send_size, &receive, &receive_size) ||
        !require(send_size == KEY_BYTES && receive_size == KEY_BYTES, "a key has 32 bytes"))
        return NULL;
    if (!session_add(e, index, layer, peer, remote_index, send, receive))
        return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static bool read_path(PyObject *packed, struct path *path)
{
    char *header;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(packed, &header, &size) ||
        !require((size_t)size <= sizeof path->header &&
                     dumb_is_whole((uint8_t *)header, (size_t)size) &&
                     header[DUMB_POSITION] < header[DUMB_HOPS],
                 "a path has from 1 to 60 hops"))
        return false;
    path->size = (size_t)size;
    memcpy(path->header, header, path->size);
    return true;
}

static bool read_route(PyObject *headers, const uint8_t *buckets, size_t size, struct route *route)
{
    for (size_t at = 0; at < route->path_count; at++)
        if (!read_path(PyList_GetItem(headers, (Py_ssize_t)at), &route->paths[at]))
            return false;
    if (!require(!size || size == FLOW_BUCKETS, "a route has 256 buckets, or none"))
        return false;
    memcpy(route->buckets, buckets, size);
    for (size_t at = 0; at < size && route->path_count && !route->duplicates; at++)
        if (!require(buckets[at] < route->path_count || buckets[at] == HOLD,
                     "a bucket names no path"))
            return false;
    return true;
}

METHOD(set_route)
{
    unsigned short destination, class_id;
    PyObject *headers;
    const uint8_t *buckets, *delays;
    Py_ssize_t buckets_size, delays_size;
    int duplicates;
    if (!PyArg_ParseTuple(args, "HHO!y#py#", &destination, &class_id, &PyList_Type, &headers,
                          &buckets, &buckets_size, &duplicates, &delays, &delays_size))
        return NULL;
    size_t count = (size_t)PyList_Size(headers);
    struct peer *peer = peer_ensure(e, destination);
    struct stream *stream = stream_ensure(peer, class_id);
    struct route *route = stream ? calloc(1, sizeof *route + count * sizeof *route->paths) : NULL;
    if (!route)
        return PyErr_NoMemory();
    route->path_count = count;
    route->duplicates = duplicates;
    if (!read_route(headers, buckets, (size_t)buckets_size, route)) {
        free(route);
        stream_prune(peer, stream);
        return NULL;
    }
    route->is_protected = count && (size_t)delays_size == count * sizeof(double);
    for (size_t at = 0; route->is_protected && at < count; at++)
        memcpy(&route->paths[at].delay_s, delays + at * sizeof(double), sizeof(double));
    protection_inherit(route, stream->route);
    free(stream->route);
    stream->route = route;
    source_release(e, peer, stream);
    Py_RETURN_NONE;
}

METHOD(remove_route)
{
    unsigned short destination, class_id;
    if (!PyArg_ParseTuple(args, "HH", &destination, &class_id))
        return NULL;
    struct stream *stream = stream_find(e->peers[destination], class_id);
    if (stream) {
        free(stream->route);
        stream->route = NULL;
        stream->usage = (struct usage){0};
        stream_prune(e->peers[destination], stream);
    }
    Py_RETURN_NONE;
}

METHOD(add_socket)
{
    int fd, is_dual;
    unsigned short number;
    if (!PyArg_ParseTuple(args, "iHp", &fd, &number, &is_dual))
        return NULL;
    if (!port_add(e, fd, number, is_dual))
        return PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

METHOD(set_capturing)
{
    int is_on;
    if (!PyArg_ParseTuple(args, "p", &is_on))
        return NULL;
    records_free(events_take_captured(&e->events));
    e->events.is_capturing = is_on;
    if (is_on)
        e->events.capture_missed = 0;
    return PyLong_FromUnsignedLongLong(e->events.capture_missed);
}
