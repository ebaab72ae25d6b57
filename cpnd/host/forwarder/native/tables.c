#include <math.h>
#include <stdlib.h>

#include "engine.h"

struct link *link_ensure(struct engine *e, uint32_t hop)
{
    struct link *link = map_get(&e->links, hop);
    if (link)
        return link;
    if (!(link = calloc(1, sizeof *link)) || !map_add(&e->links, hop, link)) {
        free(link);
        return NULL;
    }
    link->hop = hop;
    link->deadline = link->arrivals.due_at = INFINITY;
    link->pressed_at = link->arrivals.sent_at = -INFINITY;
    sender_init(&link->sender);
    return link;
}

static void link_free(struct engine *e, struct link *link)
{
    if (link) {
        layer_forget_link(e, link);
        free(link->reassemblies);
    }
    free(link);
}

void link_remove(struct engine *e, uint32_t hop)
{
    struct link *link = map_remove(&e->links, hop);
    for (size_t at = 0; link && at < e->sessions.capacity;) {
        struct session *session = e->sessions.slots[at].value;
        if (session && session->link == link)
            session_remove(e, session->index);
        else
            at++;
    }
    link_free(e, link);
}

static void session_free(struct session *session)
{
    if (session) {
        aead_free(&session->sender);
        aead_free(&session->receiver);
    }
    free(session);
}

bool session_add(struct engine *e, uint32_t index, enum layer layer, uint32_t peer,
                 uint32_t remote_index, const uint8_t *send_key, const uint8_t *receive_key)
{
    struct link *link = NULL;
    if (layer == LAYER_LINK && !(link = map_get(&e->links, peer)))
        return true;
    if (!link && !peer_ensure(e, (uint16_t)peer))
        return false;
    session_remove(e, index);
    uint32_t size = link ? LINK_WINDOW : END_TO_END_WINDOW;
    struct session *session = calloc(1, sizeof *session + replay_blocks(size) * sizeof(uint64_t));
    if (!session || !aead_init(&session->sender, &e->suite, send_key, true) ||
        !aead_init(&session->receiver, &e->suite, receive_key, false) ||
        !map_add(&e->sessions, index, session)) {
        session_free(session);
        return false;
    }
    session->index = index;
    session->peer = link ? peer : (uint16_t)peer;
    session->link = link;
    session->first_word = (uint32_t)TRANSPORT << 24 | remote_index;
    session->window = (struct replay_window){.size = size, .blocks = session->window_blocks};
    return true;
}

/* Where its link or peer names the session that it sends with. */
static struct session **sending_slot(struct engine *e, const struct session *session)
{
    return session->link ? &session->link->session : &e->peers[session->peer]->session;
}

void session_use(struct engine *e, uint32_t index)
{
    struct session *session = map_get(&e->sessions, index);
    if (!session)
        return;
    const struct session *before = *sending_slot(e, session);
    /* Counters go on across a change of keys, as the far end orders packets by them. */
    if (!session->link && before && session->sent < before->sent &&
        before->sent < MAX_COUNTER / 2) {
        session->skipped += before->sent - session->sent;
        session->sent = before->sent;
    }
    *sending_slot(e, session) = session;
    if (!session->link) {
        struct peer *peer = e->peers[session->peer];
        for (struct stream *stream = peer->streams; stream; stream = stream->next)
            source_release(e, peer, stream);
    }
}

void session_retire(struct engine *e, uint32_t index)
{
    struct session *session = map_get(&e->sessions, index);
    if (session && *sending_slot(e, session) == session)
        *sending_slot(e, session) = NULL;
}

void session_remove(struct engine *e, uint32_t index)
{
    session_retire(e, index);
    session_free(map_remove(&e->sessions, index));
}

struct peer *peer_ensure(struct engine *e, uint16_t node)
{
    struct peer *peer = e->peers[node];
    if (!peer && (peer = e->peers[node] = calloc(1, sizeof *peer))) {
        peer->node = node;
        peer->noticed_at = -INFINITY;
    }
    return peer;
}

struct stream *stream_find(const struct peer *peer, uint32_t class_id)
{
    struct stream *stream = peer ? peer->streams : NULL;
    while (stream && stream->class_id != class_id)
        stream = stream->next;
    return stream;
}

static struct stream **stream_slot(struct peer *peer, uint32_t class_id)
{
    struct stream **slot = &peer->streams;
    while (*slot && (*slot)->class_id < class_id)
        slot = &(*slot)->next;
    return slot;
}

struct stream *stream_ensure(struct peer *peer, uint32_t class_id)
{
    struct stream *stream = stream_find(peer, class_id);
    if (peer && !stream && (stream = calloc(1, sizeof *stream))) {
        struct stream **slot = stream_slot(peer, class_id);
        stream->class_id = class_id;
        stream->next = *slot;
        *slot = stream;
    }
    return stream;
}

void stream_prune(struct peer *peer, struct stream *stream)
{
    if (!stream->route && !stream->first_waiting) {
        *stream_slot(peer, stream->class_id) = stream->next;
        free(stream);
    }
}

static void peer_free(struct engine *e, struct peer *peer)
{
    for (struct stream *stream; peer && (stream = peer->streams);) {
        waiting_free(source_take_waiting(e, peer, stream));
        peer->streams = stream->next;
        free(stream->route);
        free(stream);
    }
    if (peer)
        order_free(peer->order);
    free(peer);
}

void tables_free(struct engine *e)
{
    for (size_t at = 0; at < e->sessions.capacity; at++)
        session_free(e->sessions.slots[at].value);
    for (size_t at = 0; at < e->links.capacity; at++)
        link_free(e, e->links.slots[at].value);
    for (size_t node = 0; node < NODE_IDS; node++)
        peer_free(e, e->peers[node]);
    free(e->sessions.slots);
    free(e->links.slots);
    prefixes_free(&e->prefixes);
    gateways_free(&e->gateways);
    rules_free(e->rules);
    pool_empty(&e->layer.pool);
    free(e->layer.treatments);
}
