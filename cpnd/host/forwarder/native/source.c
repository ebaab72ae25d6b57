/* A packet from this host: its destination, class and route, or its wait for them. */
#include <stdlib.h>

#include "engine.h"

/* The TUN device's queue has no gauge, so the sign of overload is that it never runs empty. From
 * the first of these counts of reads to the second, a bulk class loses a rising share. */
enum { SHED_FROM_READS = 256, SHED_ALL_READS = 1024 };

bool source_seal(struct engine *e, struct session *session, const uint8_t *packet, size_t size,
                 uint8_t *payload)
{
    if (session->sent >= MAX_COUNTER) {
        e->drops.session_exhausted++;
        return false;
    }
    uint32_t counter = session->sent++;
    store32(payload, session->first_word);
    store32(payload + 4, counter);
    if (aead_seal(&session->sender, counter, payload, PAYLOAD_HEADER_BYTES, packet, size,
                  payload + PAYLOAD_HEADER_BYTES))
        return true;
    e->drops.send_failed++;
    return false;
}

static void send_on_path(struct engine *e, struct peer *peer, const struct stream *stream,
                         const struct path *path, uint8_t *payload, size_t size)
{
    uint8_t header[MAX_DUMB_HEADER_BYTES];
    memcpy(header, path->header, path->size);
    if (header[DUMB_FLAGS] & FLAG_STAMPED)
        store32(header + DUMB_ROUTE + HOP_BYTES * header[DUMB_HOPS],
                (uint32_t)stream->usage.packets);
    peer->sent_by_tag[header[DUMB_TAG]]++;
    dumb_send(e, (struct frame){header, payload, path->size, size, 0, false}, PRIORITY_DATA);
}

/* False if the packet could not be sealed. */
static bool send_unprotected(struct engine *e, struct peer *peer, struct stream *stream,
                             const uint8_t *packet, size_t size, uint32_t flow)
{
    const struct route *route = stream->route;
    size_t sealed_size = size + PAYLOAD_OVERHEAD;
    size_t first = route->duplicates ? 0 : route->buckets[flow % FLOW_BUCKETS];
    size_t count = route->duplicates ? route->path_count : smaller(route->path_count, 1);
    uint8_t *payload = NULL;
    if (count == 1) {
        const struct path *path = &route->paths[first];
        payload = link_payload_room(e, dumb_next_link(e, path->header), path->size, sealed_size);
    }
    if (!payload)
        payload = e->payload;
    if (!source_seal(e, peer->session, packet, size, payload))
        return false;
    if (!count)
        events_emit(e, (struct event){EVENT_SEALED, {peer->node, stream->class_id, flow},
                                      .data = payload, .data_size = sealed_size});
    for (size_t at = first; at < first + count; at++)
        send_on_path(e, peer, stream, &route->paths[at], payload, sealed_size);
    return true;
}

/* False if the packet must wait. */
static bool send_packet(struct engine *e, struct peer *peer, struct stream *stream,
                        const uint8_t *packet, size_t size, uint32_t flow)
{
    struct route *route = stream->route;
    size_t bucket = flow % FLOW_BUCKETS;
    if (!route || !peer->session || (!route->is_protected && route->buckets[bucket] == HOLD))
        return false;
    if (route->is_protected && size > MAX_FRAME_BYTES) {
        e->drops.too_big++;
        return true;
    }
    if (!(route->is_protected ? protection_send(e, peer, route, packet, size, flow)
                              : send_unprotected(e, peer, stream, packet, size, flow)))
        return true;
    e->counters.sent_packets++;
    stream->usage.packets++;
    stream->usage.bytes += size;
    stream->usage.bucket_bytes[bucket] += size;
    return true;
}

static void enqueue(struct engine *e, struct peer *peer, struct stream *stream,
                    struct waiting *waiting)
{
    waiting->next = NULL;
    *(stream->first_waiting ? &stream->last_waiting->next : &stream->first_waiting) = waiting;
    stream->last_waiting = waiting;
    stream->waiting_count++;
    peer->waiting_count++;
    e->waiting_bytes += waiting->size;
}

static void hold_back(struct engine *e, const struct steering *steering, const uint8_t *packet,
                      size_t size)
{
    struct peer *peer = peer_ensure(e, (uint16_t)steering->destination);
    if (peer && (peer->waiting_count >= MAX_WAITING_PACKETS ||
                 e->waiting_bytes + size > MAX_WAITING_BYTES)) {
        e->drops.waiting_queue_full++;
        return;
    }
    struct stream *stream = stream_ensure(peer, steering->class_id);
    struct waiting *waiting = stream ? malloc(sizeof *waiting + size) : NULL;
    if (!waiting) {
        e->drops.out_of_memory++;
        return;
    }
    if (!stream->first_waiting)
        events_emit(e, (struct event){EVENT_DEMAND, .numbers = {peer->node, stream->class_id}});
    *waiting = (struct waiting){.flow = steering->flow, .size = size};
    memcpy(waiting->packet, packet, size);
    enqueue(e, peer, stream, waiting);
}

struct waiting *source_take_waiting(struct engine *e, struct peer *peer, struct stream *stream)
{
    struct waiting *taken = stream->first_waiting;
    for (const struct waiting *waiting = taken; waiting; waiting = waiting->next)
        e->waiting_bytes -= waiting->size;
    peer->waiting_count -= stream->waiting_count;
    stream->waiting_count = 0;
    stream->first_waiting = NULL;
    return taken;
}

void waiting_free(struct waiting *packets)
{
    for (struct waiting *next; packets; packets = next) {
        next = packets->next;
        free(packets);
    }
}

void source_release(struct engine *e, struct peer *peer, struct stream *stream)
{
    struct waiting *waiting = source_take_waiting(e, peer, stream);
    for (struct waiting *next; waiting; waiting = next) {
        next = waiting->next;
        if (send_packet(e, peer, stream, waiting->packet, waiting->size, waiting->flow))
            free(waiting);
        else
            enqueue(e, peer, stream, waiting);
    }
}

/* Whether the host's routes have led one of our links' datagrams into the tunnel. */
static bool is_own_datagram(struct engine *e, const struct inner *packet)
{
    struct address target;
    if (packet->protocol != PROTOCOL_UDP || !packet->ports || !port_find(e, load16(packet->ports)))
        return false;
    set_host(&target, packet->destination, packet->address_bytes);
    for (size_t at = 0; at < e->links.capacity; at++) {
        const struct link *link = e->links.slots[at].value;
        if (link && link->has_remote && link->ends.remote.port == load16(packet->ports + 2) &&
            !memcmp(link->ends.remote.host, target.host, sizeof target.host))
            return true;
    }
    return false;
}

/* With one class there is nobody to protect, and the kernel drops the excess for nothing. */
static bool should_shed(struct engine *e)
{
    struct tun *tun = &e->tun;
    size_t span = SHED_ALL_READS - SHED_FROM_READS;
    if (!e->is_bulk || e->tun_shares.active < 2 || tun->reads_since_empty <= SHED_FROM_READS)
        return false;
    tun->shedding_credit += smaller(tun->reads_since_empty - SHED_FROM_READS, span);
    if (tun->shedding_credit < span)
        return false;
    tun->shedding_credit -= span;
    return true;
}

static bool steer(struct engine *e, const uint8_t *packet, size_t size, struct steering *steering)
{
    struct inner parsed;
    uint32_t owner;
    if (!inner_parse(packet, size, &parsed)) {
        e->drops.malformed_packet++;
    } else if (is_own_datagram(e, &parsed)) {
        e->drops.tunnel_loop++;
    } else if (inner_is_multicast(&parsed)) {
        e->drops.multicast++;
    } else if (!gateways_owns(e, e->node, parsed.source, parsed.address_bytes)) {
        e->drops.foreign_source++;
    } else if (!(owner = prefixes_owner(&e->prefixes, parsed.destination, parsed.address_bytes)) ||
               gateways_include(&e->gateways, owner, e->node)) {
        e->drops.no_destination++;
        events_emit(e, (struct event){EVENT_UNROUTABLE, .data = packet, .data_size = size});
    } else {
        steering->class_id = classify(e->rules, &parsed);
        if (!(steering->destination = gateways_choose(e, owner, steering->class_id, &parsed))) {
            events_emit(e, (struct event){EVENT_UNROUTABLE, .data = packet, .data_size = size});
            return false;
        }
        steering->flow = inner_flow(&parsed);
        e->is_bulk = shares_is_bulk(&e->tun_shares, steering->class_id);
        steering->is_shed = should_shed(e);
        return true;
    }
    return false;
}

void source_receive(struct engine *e, const uint8_t *packet, size_t size, struct steering *steering)
{
    events_capture(e, 0, true, packet, size, NULL, 0);
    if (!steering->destination && !steer(e, packet, size, steering))
        return;
    if (steering->is_shed) {
        e->drops.overload++;
        return;
    }
    shares_charge(&e->tun_shares, steering->class_id, size);
    struct peer *peer = e->peers[steering->destination];
    struct stream *stream = stream_find(peer, steering->class_id);
    if (!stream || !send_packet(e, peer, stream, packet, size, steering->flow))
        hold_back(e, steering, packet, size);
}
