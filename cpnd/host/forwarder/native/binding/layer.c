/* Methods that set and read the link layer. */
#include "binding.h"

METHOD(set_treatments)
{
    const uint8_t *packed;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &packed, &size))
        return NULL;
    size_t count = (size_t)size / 3;
    struct treatment *treatments = calloc(count + 1, sizeof *treatments);
    if (!treatments)
        return PyErr_NoMemory();
    for (size_t at = 0; at < count; at++, packed += 3)
        treatments[at] = (struct treatment){(uint16_t)smaller(load16(packed), MAX_REPAIR_MS),
                                            packed[2]};
    free(e->layer.treatments);
    e->layer.treatments = treatments;
    e->layer.treatment_count = count;
    Py_RETURN_NONE;
}

METHOD(set_link_layer)
{
    unsigned hop;
    int is_on;
    double ceiling_bps;
    if (!PyArg_ParseTuple(args, "Ipd", &hop, &is_on, &ceiling_bps))
        return NULL;
    struct link *link = map_get(&e->links, hop);
    if (link) {
        if (!is_on)
            sender_clear(e, &link->sender);
        link->sender.is_on = is_on;
        link->sender.ceiling = ceiling_bps > 0 ? ceiling_bps / 8 : INFINITY;
    }
    Py_RETURN_NONE;
}

METHOD(link_model)
{
    unsigned hop;
    if (!PyArg_ParseTuple(args, "I", &hop))
        return NULL;
    const struct link *link = map_get(&e->links, hop);
    if (!link)
        return PyTuple_New(0);
    const struct sender *s = &link->sender;
    const struct line *line = &s->line;
    bool is_full = e->now - line->filled_at < 1;
    return Py_BuildValue("dNddnddNKKKKK", 8 * line->rate, PyBool_FromLong(is_full),
                         line->round_trip_s,
                         is_full ? most(0, line->standing_s - line->foreign_s) : 0.0,
                         (Py_ssize_t)s->queue.bytes, sender_wait_s(s), s->answered_at,
                         PyBool_FromLong(s->in_doubt), (wide)s->lost, (wide)s->repeats,
                         (wide)s->copies, (wide)s->marked, (wide)s->dropped);
}
