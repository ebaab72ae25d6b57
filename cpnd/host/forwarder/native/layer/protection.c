/* Protected packets at their source, relays and destination. */
#include "../engine.h"

#define PRESSURE_INTERVAL_S 0.005

enum { PRESSURE_BYTES = 6, MAX_ROUTE_BYTES = DUMB_ROUTE + HOP_BYTES * MAX_HOPS };

struct treatment treatment_of(const struct engine *e, const uint8_t *route)
{
    uint32_t class_id = load16(route + DUMB_CLASS);
    return class_id < e->layer.treatment_count ? e->layer.treatments[class_id]
                                               : (struct treatment){DEFAULT_REPAIR_MS, 0};
}

static uint32_t hop_after(const uint8_t *route, size_t position)
{
    return load24(route + DUMB_ROUTE + HOP_BYTES * position);
}

static uint32_t hop_before(const uint8_t *route, size_t position)
{
    const uint8_t *hop = route + DUMB_ROUTE + HOP_BYTES * (position - 1);
    return (uint32_t)hop[0] << 16 | load16(hop - 2);
}

/* It takes the packet. */
static struct link *offer(struct engine *e, uint32_t hop, struct packet *packet)
{
    struct link *link = map_get(&e->links, hop);
    if (link) {
        sender_offer(e, link, packet);
        layer_time_link(e, link);
    } else {
        e->drops.no_next_link++;
        packet_free(e, packet);
    }
    return link;
}

/* At the source */

static const struct path *same_path(const struct route *route, const uint8_t *header, size_t size)
{
    for (size_t at = 0; route && route->is_protected && at < route->path_count; at++) {
        const struct path *path = &route->paths[at];
        if (path->size == size &&
            !memcmp(path->header + DUMB_HOPS, header + DUMB_HOPS, size - DUMB_HOPS))
            return path;
    }
    return NULL;
}

void protection_inherit(struct route *route, const struct route *before)
{
    for (struct path *path = route->paths; path < route->paths + route->path_count; path++) {
        const struct path *known = same_path(before, path->header, path->size);
        if (known)
            path->way = known->way;
        else
            way_init(&path->way);
    }
}

static void launch(struct engine *e, struct peer *peer, struct path *path, struct packet *packet,
                   bool has_moved)
{
    packet->route[DUMB_FLAGS] |= has_moved ? FLAG_PROTECTED | FLAG_MOVED : FLAG_PROTECTED;
    packet->route[DUMB_POSITION] = 1;
    peer->sent_by_tag[path->header[DUMB_TAG]]++;
    way_charge(&path->way, packet_size(packet), e->now);
    offer(e, hop_after(path->header, 0), packet);
}

bool protection_send(struct engine *e, struct peer *peer, struct route *route,
                     const uint8_t *inner, size_t size, uint32_t flow)
{
    bool is_ack = inner_is_bare_ack(inner, size);
    flow ^= is_ack;
    struct flow_state *state = flow_state_of(e, flow, (uint16_t)peer->node);
    struct path *path = route->paths, *best;
    double now = e->now;
    uint16_t marks = (flow & FLOW_MASK) | ecn_of(inner) << ECN_SHIFT | flow_weigh(state, size, now);
    if (!route->duplicates && route->path_count > 1) {
        if (marks & LIGHT)
            marks |= HAS_SPARE;
        else if ((best = steering_choose(e, route, &marks)))
            path = best;
    }
    uint16_t repair_ms = treatment_of(e, path->header).repair_ms;
    double life_s = (repair_ms ? repair_ms : DEFAULT_REPAIR_MS) / 1000.0;
    bool is_stream = size >= SMALL_BYTES || (inner_is_tcp(inner) && !is_ack);
    uint16_t distance =
        flow_follow(state, peer->session->sent, path->header[DUMB_TAG], is_stream, life_s, now);
    struct packet *packet = packet_new(e, path->header, path->size, NULL, size + PAYLOAD_OVERHEAD);
    if (!packet || !source_seal(e, peer->session, inner, size, packet_payload(packet))) {
        packet_free(e, packet);
        return false;
    }
    packet->marks = marks;
    packet->distance = distance;
    packet->expires_at = now + life_s;
    const struct path *last = route->duplicates ? path + route->path_count - 1 : path;
    for (struct packet *next; packet; packet = next, path++) {
        next = path < last ? packet_copy(e, packet, path[1].header, path[1].size) : NULL;
        launch(e, peer, path, packet, now - state->moved_at < life_s);
    }
    return true;
}

/* Where one of this node's own packets goes: its destination, its route now, and its own path. */
struct ways {
    struct peer *peer;
    struct route *route;
    struct path *taken;
};

static struct ways ways_of(struct engine *e, const uint8_t *header, size_t size)
{
    struct peer *peer = e->peers[load16(header + size - 2)];
    struct stream *stream = stream_find(peer, load16(header + DUMB_CLASS));
    struct route *route = stream && stream->route && stream->route->is_protected ? stream->route
                                                                                 : NULL;
    return (struct ways){peer, route, (struct path *)same_path(route, header, size)};
}

static bool reroute(struct engine *e, const struct packet *packet)
{
    struct ways ways = ways_of(e, packet->route, packet->route_size);
    uint16_t marks = packet->marks;
    if (ways.taken && packet_is_returned(packet))
        ways.taken->way.returned_at = e->now;
    struct path *path = ways.route ? steering_choose(e, ways.route, &marks) : NULL;
    struct packet *copy =
        path && path != ways.taken ? packet_copy(e, packet, path->header, path->size) : NULL;
    if (copy) {
        copy->marks = marks;
        launch(e, ways.peer, path, copy, true);
    }
    return copy;
}

bool protection_divert(struct engine *e, const struct packet *packet)
{
    size_t position = packet->route[DUMB_POSITION] - 1u;
    if (packet->expires_at <= e->now || packet_is_trimmed(packet))
        return false;
    if (!position)
        return reroute(e, packet);
    uint32_t back = hop_before(packet->route, position);
    struct packet *copy = back == hop_after(packet->route, position)
                              ? NULL
                              : packet_copy(e, packet, packet->route, packet->route_size);
    if (!copy)
        return false;
    copy->route[DUMB_POSITION] = (uint8_t)(position - 1);
    copy->route[DUMB_FLAGS] |= FLAG_RETURNED | FLAG_MOVED;
    copy->marks &= (uint16_t)~HAS_SPARE;
    offer(e, back, copy);
    return true;
}

/* From a neighbour */

static bool is_route(const uint8_t *header, size_t size, size_t trailer_bytes)
{
    return size >= DUMB_ROUTE && header[DUMB_POSITION] <= header[DUMB_HOPS] &&
           header[DUMB_HOPS] <= MAX_HOPS &&
           size == DUMB_ROUTE + HOP_BYTES * (size_t)header[DUMB_HOPS] + trailer_bytes;
}

static bool came_by(const struct engine *e, const struct link *link, const uint8_t *route,
                    bool is_returning)
{
    size_t position = route[DUMB_POSITION];
    if (load16(route + DUMB_ROUTE + HOP_BYTES * position - 2) != e->node)
        return false;
    if (is_returning)
        return position < route[DUMB_HOPS] && hop_after(route, position) == link->hop;
    return position > 0 && hop_before(route, position) == link->hop;
}

static void confirm(struct engine *e, struct link *link, uint32_t number, bool is_prompt)
{
    if (arrivals_add(&link->arrivals, (uint16_t)number, e->now, is_prompt))
        layer_send_receipt(e, link);
    if (link->arrivals.due_at < link->deadline)
        layer_time_link(e, link);
}

static void pass_back(struct engine *e, struct packet *packet)
{
    size_t position = packet->route[DUMB_POSITION];
    packet->marks &= (uint16_t)~HAS_SPARE;
    if (position) {
        packet->route[DUMB_POSITION]--;
        offer(e, hop_before(packet->route, position), packet);
        return;
    }
    if (packet->expires_at > e->now)
        reroute(e, packet);
    packet_free(e, packet);
}

/* `route` is the packet's as it came, and outlasts it. */
static void relay(struct engine *e, struct link *came, struct packet *packet, const uint8_t *route)
{
    size_t position = packet->route[DUMB_POSITION]++, size = packet->route_size;
    bool can_spill = (packet->marks & (HAS_SPARE | LIGHT)) == HAS_SPARE;
    e->counters.relayed_packets += !packet_is_trimmed(packet);
    struct link *link = offer(e, hop_after(route, position), packet);
    double wait_s = link && can_spill ? sender_wait_s(&link->sender) : 0;
    if (wait_s > SPILL_S / 2 && e->now - link->pressed_at >= PRESSURE_INTERVAL_S) {
        uint8_t body[MAX_ROUTE_BYTES + PRESSURE_BYTES];
        link->pressed_at = e->now;
        memcpy(body, route, size);
        body[0] = KIND_PRESSURE;
        body[DUMB_POSITION]--;
        store16(body + size, (uint32_t)(least(wait_s, 60) * 1000));
        store32(body + size + 2, (uint32_t)least(sender_rate(&link->sender) / 1000 + 1, 1e9));
        link_send_control(e, came, body, size + PRESSURE_BYTES);
    }
}

/* False if it was damaged. */
static bool arrive(struct engine *e, struct link *link, struct frame frame, uint16_t marks,
                   uint32_t distance, double expires_at)
{
    uint16_t source = (uint16_t)load16(frame.body + DUMB_SOURCE);
    uint8_t *inner = frame.payload + PAYLOAD_HEADER_BYTES;
    ssize_t size = 0;
    if (frame.payload_size == TRIMMED_BYTES) {
        if (!payload_session(e, source, frame.payload))
            return true;
    } else if ((size = payload_unseal_data(e, link, frame)) <= 0) {
        return !size;
    } else if ((marks & ECN_MASK) == CONGESTED) {
        ecn_mark(inner, (size_t)size);
    }
    struct peer *peer = e->peers[source];
    if (!peer->order && !(peer->order = order_new(source))) {
        e->drops.out_of_memory++;
        return true;
    }
    order_add(e, peer->order, load32(frame.payload + 4), distance, expires_at, inner, (size_t)size);
    layer_time_order(e, peer->order);
    return true;
}

void protection_receive(struct engine *e, struct link *link, struct frame frame)
{
    const uint8_t *route = frame.body;
    size_t size = frame.payload_size;
    if ((size != TRIMMED_BYTES && size <= PAYLOAD_OVERHEAD) || frame.payload[0] != TRANSPORT ||
        route[DUMB_FLAGS] & FLAG_STAMPED || !is_route(route, frame.body_size, TRAILER_BYTES)) {
        e->drops.malformed_frame++;
        return;
    }
    bool is_returned = route[DUMB_FLAGS] & FLAG_RETURNED;
    bool is_prompt = route[DUMB_FLAGS] & FLAG_PROMPT;
    if (!came_by(e, link, route, is_returned)) {
        e->drops.off_route++;
        return;
    }
    size_t route_size = frame.body_size - TRAILER_BYTES;
    const uint8_t *trailer = route + route_size;
    uint32_t number = load16(trailer + TRAILER_NUMBER);
    uint16_t marks = (uint16_t)load16(trailer + TRAILER_MARKS);
    uint16_t distance = (uint16_t)load16(trailer + TRAILER_DISTANCE);
    double expires_at = e->now + trailer[TRAILER_LIFE] * LIFE_UNIT_S;
    if (e->is_congested && marks & ECN_MASK)
        marks |= CONGESTED;
    /* A packet that is shed gets its receipt, or it would come again. */
    if (size != TRIMMED_BYTES && !dumb_admit(e, frame))
        frame.payload_size = TRIMMED_BYTES;
    if (is_returned || route[DUMB_POSITION] < route[DUMB_HOPS]) {
        struct packet *packet = packet_new(e, route, route_size, frame.payload, frame.payload_size);
        if (!packet)
            return;
        packet->marks = marks;
        packet->distance = distance;
        packet->expires_at = expires_at;
        if (is_returned)
            pass_back(e, packet);
        else
            relay(e, link, packet, route);
    } else if (!arrive(e, link, frame, marks, distance, expires_at)) {
        return;
    }
    confirm(e, link, number, is_prompt);
}

static void receive_pressure(struct engine *e, uint8_t *body, size_t size)
{
    size_t position = body[DUMB_POSITION], route_size = size - PRESSURE_BYTES;
    struct link *back;
    struct path *path;
    if (!position) {
        if ((path = ways_of(e, body, route_size).taken))
            way_on_pressure(&path->way, load16(body + route_size) / 1000.0,
                            1000 * most(load32(body + route_size + 2), 1), e->now);
    } else if ((back = map_get(&e->links, hop_before(body, position)))) {
        body[DUMB_POSITION]--;
        link_send_control(e, back, body, size);
    } else {
        e->drops.no_next_link++;
    }
}

void protection_receive_control(struct engine *e, struct link *link, uint8_t *body, size_t size)
{
    if (body[0] == KIND_RECEIPT && size > RECEIPT_BYTES &&
        !((size - RECEIPT_BYTES) % RANGE_BYTES) &&
        size <= RECEIPT_BYTES + MAX_RANGES * RANGE_BYTES) {
        sender_on_receipt(e, link, body, size);
        layer_time_link(e, link);
    } else if (body[0] == KIND_POLL && size == POLL_BYTES) {
        confirm(e, link, load16(body + 1), true);
    } else if (body[0] != KIND_PRESSURE || !is_route(body, size, PRESSURE_BYTES)) {
        e->drops.malformed_frame++;
    } else if (!came_by(e, link, body, true)) {
        e->drops.off_route++;
    } else {
        receive_pressure(e, body, size);
    }
}
