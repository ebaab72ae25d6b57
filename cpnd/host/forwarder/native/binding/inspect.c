/* Methods that read the engine's tables, counters and events. */
#include "binding.h"

METHOD(link_addresses)
{
    unsigned hop;
    if (!PyArg_ParseTuple(args, "I", &hop))
        return NULL;
    const struct link *link = map_get(&e->links, hop);
    if (!link || !link->has_remote)
        Py_RETURN_NONE;
    return PyBytes_FromStringAndSize((const char *)&link->ends, sizeof link->ends);
}

METHOD(link_counts)
{
    unsigned hop;
    if (!PyArg_ParseTuple(args, "I", &hop))
        return NULL;
    const struct link *link = map_get(&e->links, hop);
    if (!link)
        return PyTuple_New(0);
    return Py_BuildValue("KKKKKKK", (wide)link->expected, (wide)link->received,
                         (wide)link->received_bytes, (wide)link->data_packets,
                         (wide)link->data_bytes, (wide)link->control_packets,
                         (wide)link->control_bytes);
}

METHOD(session_sent)
{
    unsigned index;
    if (!PyArg_ParseTuple(args, "I", &index))
        return NULL;
    const struct session *session = map_get(&e->sessions, index);
    return PyLong_FromUnsignedLong(session ? session->sent - session->skipped : 0);
}

/* Sets and releases the key and the value. On any failure it releases the dictionary too. */
static PyObject *set_in(PyObject *dictionary, PyObject *key, uint64_t count)
{
    PyObject *value = PyLong_FromUnsignedLongLong(count);
    if (dictionary && (!key || !value || PyDict_SetItem(dictionary, key, value)))
        Py_CLEAR(dictionary);
    Py_XDECREF(key);
    Py_XDECREF(value);
    return dictionary;
}

METHOD(usage)
{
    unsigned short destination, class_id;
    if (!PyArg_ParseTuple(args, "HH", &destination, &class_id))
        return NULL;
    const struct stream *stream = stream_find(e->peers[destination], class_id);
    if (!stream)
        return PyTuple_New(0);
    PyObject *buckets = PyDict_New();
    for (long bucket = 0; bucket < FLOW_BUCKETS; bucket++)
        if (stream->usage.bucket_bytes[bucket])
            buckets = set_in(buckets, PyLong_FromLong(bucket), stream->usage.bucket_bytes[bucket]);
    return Py_BuildValue("KKN", (wide)stream->usage.packets, (wide)stream->usage.bytes, buckets);
}

static PyObject *count_by_tag(struct engine *e, PyObject *args, bool sent)
{
    unsigned short node;
    unsigned char tag;
    if (!PyArg_ParseTuple(args, "Hb", &node, &tag))
        return NULL;
    const struct peer *peer = e->peers[node];
    return PyLong_FromUnsignedLong(!peer  ? 0
                                   : sent ? peer->sent_by_tag[tag]
                                          : peer->received_by_tag[tag]);
}

METHOD(sent_on) { return count_by_tag(e, args, true); }
METHOD(received_on) { return count_by_tag(e, args, false); }

METHOD(waiting)
{
    unsigned short destination, class_id;
    if (!PyArg_ParseTuple(args, "HH", &destination, &class_id))
        return NULL;
    const struct stream *stream = stream_find(e->peers[destination], class_id);
    return PyLong_FromSize_t(stream ? stream->waiting_count : 0);
}

METHOD(counters)
{
    PyObject *counts = PyDict_New();
#define SET(name) counts = set_in(counts, PyUnicode_FromString(#name), e->counters.name);
    SET(sent_packets) SET(relayed_packets) SET(delivered_packets) SET(data_bytes) SET(control_bytes)
#undef SET
    return counts;
}

METHOD(drops)
{
    PyObject *counts = PyDict_New();
#define SET(name) counts = set_in(counts, PyUnicode_FromString(#name), e->drops.name);
    DROP_REASONS(SET)
#undef SET
    return counts;
}

METHOD(offloads) { return PyLong_FromUnsignedLong(e->offloads); }
METHOD(cipher_library) { return PyUnicode_FromString(suite_library(&e->suite)); }
METHOD(fileno) { return PyLong_FromLong(e->events.bell); }
METHOD(is_tun_gone) { return PyBool_FromLong(e->tun.is_gone); }

static PyObject *list_of(struct record *records)
{
    PyObject *list = PyList_New(0);
    for (const struct record *record = records; list && record; record = record->next) {
        const struct event *event = &record->event;
        list = append_to(list, Py_BuildValue("iIIIdy#y#", event->kind, event->numbers[0],
                                             event->numbers[1], event->numbers[2], event->at,
                                             event->data, (Py_ssize_t)event->data_size,
                                             event->extra, (Py_ssize_t)event->extra_size));
    }
    records_free(records);
    return list;
}

METHOD(poll) { return list_of(events_take(&e->events)); }
METHOD(take_captured) { return list_of(events_take_captured(&e->events)); }
