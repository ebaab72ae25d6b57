/* Dumb packets on their route, and their payloads at its end. */
#include "engine.h"

bool dumb_is_whole(const uint8_t *header, size_t size)
{
    if (size < DUMB_ROUTE)
        return false;
    size_t hops = header[DUMB_HOPS];
    size_t stamp_bytes = header[DUMB_FLAGS] & FLAG_STAMPED ? STAMP_BYTES * (hops + 1) : 0;
    return header[DUMB_POSITION] <= hops && hops <= MAX_HOPS &&
           size >= DUMB_ROUTE + HOP_BYTES * hops + stamp_bytes;
}

struct link *dumb_next_link(struct engine *e, const uint8_t *header)
{
    return map_get(&e->links, load24(header + DUMB_ROUTE + HOP_BYTES * header[DUMB_POSITION]));
}

static void report_stamped(struct engine *e, enum event_kind kind, struct frame frame)
{
    events_emit(e, (struct event){kind, {!frame.payload_size}, .extra = frame.body,
                                  .extra_size = frame.body_size});
}

void dumb_send(struct engine *e, struct frame frame, enum priority priority)
{
    uint8_t *header = frame.body;
    struct link *link = dumb_next_link(e, header);
    if (header[DUMB_FLAGS] & FLAG_STAMPED) {
        uint8_t *stamps = header + DUMB_ROUTE + HOP_BYTES * header[DUMB_HOPS] + STAMP_BYTES;
        if (!link || !link->is_up)
            report_stamped(e, EVENT_STRANDED, frame);
        store32(stamps + STAMP_BYTES * header[DUMB_POSITION],
                (uint32_t)(uint64_t)(engine_now(e) * 1e6));
    }
    if (!link) {
        e->drops.no_next_link++;
        return;
    }
    header[DUMB_POSITION]++;
    link_send(e, link, frame, priority, false);
}

static bool came_by(const struct engine *e, const struct link *link, const uint8_t *header)
{
    const uint8_t *hop = header + DUMB_ROUTE + HOP_BYTES * (header[DUMB_POSITION] - 1);
    return load16(hop - 2) == (link->hop & 0xFFFF) &&
           load24(hop) == ((link->hop & ~0xFFFFu) | e->node);
}

/* Shedding here, after the link has counted the frame, keeps overload from looking like a fault. */
bool dumb_admit(struct engine *e, struct frame frame)
{
    uint32_t class_id = load16(frame.body + DUMB_CLASS);
    e->is_bulk = shares_is_bulk(&e->socket_shares, class_id);
    if (e->is_bulk && e->is_socket_behind) {
        e->drops.overload++;
        return false;
    }
    shares_charge(&e->socket_shares, class_id, frame.payload_size);
    return true;
}

static void arrive(struct engine *e, struct link *link, struct frame frame, bool is_data)
{
    uint16_t source = (uint16_t)load16(frame.body + DUMB_SOURCE);
    ssize_t size;
    if (is_data && (size = payload_unseal_data(e, link, frame)) > 0)
        payload_deliver(e, source, frame.payload + PAYLOAD_HEADER_BYTES, (size_t)size);
    else if (!is_data && frame.payload_size)
        payload_open(e, source, frame);
    if (frame.body[DUMB_FLAGS] & FLAG_STAMPED)
        report_stamped(e, EVENT_ARRIVED, frame);
}

void dumb_receive(struct engine *e, struct link *link, struct frame frame)
{
    const uint8_t *header = frame.body;
    bool is_data = frame.payload_size > PAYLOAD_OVERHEAD && frame.payload[0] == TRANSPORT;
    if (frame.body_size >= DUMB_ROUTE && header[DUMB_FLAGS] & FLAG_PROTECTED) {
        protection_receive(e, link, frame);
    } else if (!dumb_is_whole(header, frame.body_size) || !header[DUMB_POSITION]) {
        e->drops.malformed_frame++;
    } else if (!came_by(e, link, header)) {
        e->drops.off_route++;
    } else if (is_data && !dumb_admit(e, frame)) {
        return;
    } else if (header[DUMB_POSITION] < header[DUMB_HOPS]) {
        e->counters.relayed_packets += is_data;
        dumb_send(e, frame, is_data ? PRIORITY_DATA : PRIORITY_CONTROL);
    } else {
        arrive(e, link, frame, is_data);
    }
}

void payload_deliver(struct engine *e, uint32_t source, const uint8_t *packet, size_t size)
{
    struct inner parsed;
    if (packet[0] == NOTE) {
        events_emit(e, (struct event){EVENT_NOTE, {source}, .data = packet, .data_size = size});
    } else if (!inner_parse(packet, size, &parsed)) {
        e->drops.malformed_packet++;
    } else if (!gateways_owns(e, source, parsed.source, parsed.address_bytes)) {
        e->drops.spoofed_source++;
    } else if (!gateways_owns(e, e->node, parsed.destination, parsed.address_bytes)) {
        e->drops.wrong_destination++;
    } else {
        gateways_learn(e, source, &parsed);
        e->counters.delivered_packets++;
        tun_write(e, packet, size, &parsed);
    }
}

static void notice_unknown_session(struct engine *e, uint16_t source, struct frame frame)
{
    struct peer *peer = peer_ensure(e, source);
    double now = engine_now(e);
    e->drops.unknown_session++;
    if (peer && now - peer->noticed_at >= NOTICE_INTERVAL_S) {
        peer->noticed_at = now;
        events_emit(e, (struct event){EVENT_UNKNOWN_SESSION, {source}, .extra = frame.body,
                                      .extra_size = frame.body_size});
    }
}

struct session *payload_session(struct engine *e, uint16_t source, const uint8_t *payload)
{
    struct session *session = map_get(&e->sessions, load24(payload + 1));
    return session && !session->link && session->peer == source ? session : NULL;
}

static ssize_t unseal(struct engine *e, uint16_t source, struct frame frame)
{
    uint8_t *payload = frame.payload;
    size_t size = frame.payload_size;
    if (size < PAYLOAD_OVERHEAD || payload[0] != TRANSPORT) {
        if (size >= PAYLOAD_OVERHEAD && size <= MAX_HANDSHAKE_BYTES &&
            (payload[0] == INITIATION || payload[0] == RESPONSE))
            events_emit(e, (struct event){EVENT_ENVELOPE, {source}, 0, payload, frame.body, size,
                                          frame.body_size});
        else
            e->drops.malformed_payload++;
        return 0;
    }
    struct session *session = payload_session(e, source, payload);
    if (!session) {
        notice_unknown_session(e, source, frame);
        return 0;
    }
    uint8_t *packet = payload + PAYLOAD_HEADER_BYTES;
    uint32_t counter = load32(payload + 4);
    bool is_first = !session->window.next;
    size -= PAYLOAD_OVERHEAD;
    if (!aead_open(&session->receiver, counter, payload, PAYLOAD_HEADER_BYTES, packet, size)) {
        e->drops.payload_authentication++;
        return -1;
    }
    if (!replay_accept(&session->window, counter)) {
        e->drops.duplicate++;
        return 0;
    }
    if (is_first)
        events_emit(e, (struct event){EVENT_CONFIRMED, .numbers = {session->index}});
    return (ssize_t)size;
}

void payload_open(struct engine *e, uint16_t source, struct frame frame)
{
    ssize_t size = unseal(e, source, frame);
    if (size > 0)
        payload_deliver(e, source, frame.payload + PAYLOAD_HEADER_BYTES, (size_t)size);
}

/* Damage counts as loss: of the path, and of a direct link. */
ssize_t payload_unseal_data(struct engine *e, struct link *link, struct frame frame)
{
    uint16_t source = (uint16_t)load16(frame.body + DUMB_SOURCE);
    ssize_t size = unseal(e, source, frame);
    if (size >= 0 && e->peers[source])
        e->peers[source]->received_by_tag[frame.body[DUMB_TAG]]++;
    else if (size < 0 && frame.body[DUMB_HOPS] == 1)
        link->received--;
    return size;
}
