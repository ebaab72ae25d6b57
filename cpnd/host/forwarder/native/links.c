/* Sealed frames between neighbours. */
#include "engine.h"

/* A frame's associated data: its header, then the tag of its payload. Returns its size. */
static size_t associate(uint8_t *associated, const uint8_t *datagram, struct frame frame)
{
    size_t tail = smaller(frame.payload_size, TAG_BYTES);
    memcpy(associated, datagram, FRAME_HEADER_BYTES);
    if (tail)
        memcpy(associated + FRAME_HEADER_BYTES, frame.payload + frame.payload_size - tail, tail);
    return FRAME_HEADER_BYTES + tail;
}

static void count_sent(struct engine *e, struct link *link, size_t size, enum priority priority)
{
    size += outer_bytes(&link->ends.remote);
    if (priority != PRIORITY_DATA) {
        link->control_packets++;
        link->control_bytes += size;
        e->counters.control_bytes += size;
        return;
    }
    link->data_packets++;
    link->data_bytes += size;
    e->counters.data_bytes += size;
    if (link->is_watched) {
        link->is_watched = false;
        events_emit(e, (struct event){EVENT_LINK_BUSY, .numbers = {link->hop}});
    }
}

static void seal_and_send(struct engine *e, struct link *link, struct frame frame,
                          struct manner manner)
{
    struct session *session = link->session;
    if (session->sent >= MAX_COUNTER) {
        e->drops.session_exhausted++;
        return;
    }
    size_t size = FRAME_OVERHEAD + frame.body_size + frame.payload_size;
    uint8_t *datagram = outbox_reserve(e, size);
    if (frame.has_room)
        datagram = frame.payload + frame.payload_size - size;
    uint8_t *payload = datagram + size - frame.payload_size;
    uint8_t associated[FRAME_OVERHEAD];
    uint32_t counter = session->sent++;
    store32(datagram, session->first_word);
    store32(datagram + 4, counter);
    store16(datagram + 8, (uint32_t)frame.body_size + TAG_BYTES);
    if (!aead_seal(&session->sender, counter, associated, associate(associated, datagram, frame),
                   frame.body, frame.body_size, datagram + FRAME_HEADER_BYTES)) {
        e->drops.send_failed++;
        return;
    }
    if (frame.payload_size && frame.payload != payload)
        memcpy(payload, frame.payload, frame.payload_size);
    count_sent(e, link, size, manner.priority);
    outbox_commit(e, &link->ends, datagram, size, manner);
}

static void send_fragments(struct engine *e, struct link *link, struct frame frame,
                           struct manner manner)
{
    uint8_t *whole = e->unfragmented + FRAGMENT_HEADER_BYTES;
    size_t size = 2 + frame.body_size + frame.payload_size;
    size_t room = link->max_datagram - FRAME_OVERHEAD - FRAGMENT_HEADER_BYTES;
    size_t count = (size + room - 1) / room;
    store16(whole, (uint32_t)frame.body_size);
    memcpy(whole + 2, frame.body, frame.body_size);
    if (frame.payload_size)
        memcpy(whole + 2 + frame.body_size, frame.payload, frame.payload_size);
    link->fragment_id++;
    /* Each header overwrites the end of the piece before, which has been sealed by then. */
    for (size_t index = 0; index < count; index++) {
        uint8_t *body = e->unfragmented + index * room;
        size_t body_size = FRAGMENT_HEADER_BYTES + smaller(room, size - index * room);
        body[0] = KIND_FRAGMENT;
        store16(body + 1, link->fragment_id);
        body[3] = (uint8_t)index;
        body[4] = (uint8_t)count;
        seal_and_send(e, link, (struct frame){.body = body, .body_size = body_size}, manner);
    }
}

uint8_t *link_payload_room(struct engine *e, const struct link *link, size_t body_size,
                           size_t payload_size)
{
    size_t size = FRAME_OVERHEAD + body_size + payload_size;
    if (!link || size > link->max_datagram)
        return NULL;
    return outbox_reserve(e, size) + size - payload_size;
}

void link_send(struct engine *e, struct link *link, struct frame frame, enum priority priority,
               bool whole)
{
    size_t size = frame.body_size + frame.payload_size;
    struct manner manner = {priority, frame.ecn, priority == PRIORITY_DATA || frame.has_room};
    if (frame.body_size >= DUMB_ROUTE && frame.body[0] == KIND_DUMB)
        manner.tos |= (uint8_t)(treatment_of(e, frame.body).outer_dscp << 2);
    if (link->session)
        events_capture(e, link->hop, true, frame.body, frame.body_size, frame.payload,
                       frame.payload_size);
    if (!link->session || !link->has_remote)
        e->drops.no_link_session++;
    else if (size > MAX_FRAME_BYTES)
        e->drops.too_big++;
    else if (size + FRAME_OVERHEAD > link->max_datagram && !whole)
        send_fragments(e, link, frame, manner);
    else
        seal_and_send(e, link, frame, manner);
}

void link_send_control(struct engine *e, struct link *link, uint8_t *body, size_t size)
{
    link_send(e, link, (struct frame){.body = body, .body_size = size}, PRIORITY_CONTROL, false);
}

static void dispatch(struct engine *e, struct link *link, struct frame frame)
{
    if (frame.body[0] == KIND_FRAGMENT && !reassemble(e, link, &frame))
        return;
    events_capture(e, link->hop, false, frame.body, frame.body_size, frame.payload,
                   frame.payload_size);
    if (frame.body[0] == KIND_DUMB)
        dumb_receive(e, link, frame);
    else if (frame.body[0] >= KIND_RECEIPT && frame.body[0] <= KIND_PRESSURE)
        protection_receive_control(e, link, frame.body, frame.body_size);
    else
        events_emit(e, (struct event){EVENT_FRAME, {link->hop}, engine_now(e), frame.body,
                                      .data_size = frame.body_size});
}

/* Counts an authenticated frame, and follows its addresses if it is the newest. */
static bool accept_frame(struct engine *e, struct session *session, uint32_t counter, size_t size,
                         const struct ends *ends)
{
    struct link *link = session->link;
    uint64_t expected = session->window.next;
    if (!replay_accept(&session->window, counter)) {
        e->drops.link_replay++;
        return false;
    }
    if (counter >= expected) {
        link->expected += (uint64_t)counter + 1 - expected;
        link->ends = *ends;
        link->has_remote = true;
        if (!expected)
            events_emit(e, (struct event){EVENT_CONFIRMED, .numbers = {session->index}});
    }
    link->received++;
    link->received_bytes += size + outer_bytes(&link->ends.remote);
    return true;
}

void link_receive(struct engine *e, uint8_t *datagram, size_t size, const struct ends *ends)
{
    if (size <= FRAME_OVERHEAD || datagram[0] != TRANSPORT) {
        if (size > FRAME_OVERHEAD && size <= MAX_HANDSHAKE_BYTES &&
            (datagram[0] == INITIATION || datagram[0] == RESPONSE))
            events_emit(e, (struct event){EVENT_HANDSHAKE, {0}, 0, datagram, (const uint8_t *)ends,
                                          size, sizeof *ends});
        else
            e->drops.malformed_datagram++;
        return;
    }
    size_t sealed_size = load16(datagram + 8), end = FRAME_HEADER_BYTES + sealed_size;
    if (sealed_size <= TAG_BYTES || end > size || size - FRAME_OVERHEAD > MAX_FRAME_BYTES) {
        e->drops.malformed_datagram++;
        return;
    }
    struct session *session = map_get(&e->sessions, load24(datagram + 1));
    struct frame frame = {datagram + FRAME_HEADER_BYTES, datagram + end, sealed_size - TAG_BYTES,
                          size - end, 0, false};
    uint8_t associated[FRAME_OVERHEAD];
    uint32_t counter = load32(datagram + 4);
    if (!session || !session->link)
        e->drops.unknown_link_session++;
    else if (!aead_open(&session->receiver, counter, associated,
                        associate(associated, datagram, frame), frame.body, frame.body_size))
        e->drops.link_authentication++;
    else if (accept_frame(e, session, counter, size, ends))
        dispatch(e, session->link, frame);
}
