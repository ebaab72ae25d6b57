#include "records.h"

#include <stdlib.h>

#include "../engine.h"

enum { MAX_UNCONFIRMED = 0x8000, FIRST_RECORDS = 64 };

struct sent *record_of(const struct sender *s, int64_t number)
{
    return &s->records[(size_t)number & (s->capacity - 1)];
}

struct packet *records_settle(struct engine *e, struct sender *s, struct sent *record)
{
    struct packet *packet = record->packet;
    record->packet = NULL;
    record->is_settled = true;
    s->in_flight -= record->weight;
    if (packet)
        e->layer.kept_bytes -= packet_size(packet) + BOOKKEEPING_BYTES;
    return packet;
}

void records_advance(struct sender *s)
{
    while (s->first < s->end && record_of(s, s->first)->is_settled)
        s->first++;
}

struct packet *records_settle_first(struct engine *e, struct sender *s)
{
    struct packet *packet = records_settle(e, s, record_of(s, s->first));
    records_advance(s);
    return packet;
}

bool records_make_room(struct engine *e, struct sender *s)
{
    if (s->end - s->first == MAX_UNCONFIRMED)
        packet_free(e, records_settle_first(e, s));
    if ((size_t)(s->end - s->first) < s->capacity)
        return true;
    size_t capacity = s->capacity ? 2 * s->capacity : FIRST_RECORDS;
    struct sent *records = malloc(capacity * sizeof *records);
    if (!records)
        return false;
    for (int64_t number = s->first; number < s->end; number++)
        records[(size_t)number & (capacity - 1)] = *record_of(s, number);
    free(s->records);
    s->records = records;
    s->capacity = capacity;
    return true;
}
