#include "../engine.h"

#define LIGHT_BYTES_PER_S 32000.0
#define LIGHT_BURST_BYTES 4000.0
#define PRESSURE_MEMORY_S 0.5
#define RETURN_MEMORY_S 0.05

enum { ACK_SYN_FIN_RST = 0x17 };

void way_init(struct way *way) { *way = (struct way){-INFINITY, 0, -INFINITY, -INFINITY}; }

void way_on_pressure(struct way *way, double wait_s, double rate, double now)
{
    way->free_at = (most(way->free_at, now) + now + wait_s) / 2;
    way->rate = rate;
    way->pressed_at = now;
}

void way_charge(struct way *way, size_t size, double now)
{
    if (now - way->pressed_at < PRESSURE_MEMORY_S)
        way->free_at =
            least(most(way->free_at, now) + (double)size / way->rate, now + PRESSURE_MEMORY_S);
}

struct path *steering_choose(struct engine *e, struct route *route, uint16_t *marks)
{
    struct path *best = NULL, *first = NULL;
    double best_s = INFINITY, least_wait_s = INFINITY, now = e->now;
    int usable = 0;
    for (struct path *path = route->paths; path < route->paths + route->path_count; path++) {
        struct link *link = dumb_next_link(e, path->header);
        if (link && link->sender.in_doubt) {
            link->sender.offered_at = now; /* it polls for as long as traffic wants it */
            layer_time_link(e, link);
        } else if (link && now - path->way.returned_at >= RETURN_MEMORY_S) {
            first = first ? first : path;
            double beyond_s = most(0, path->way.free_at - now);
            double wait_s = *marks & LIGHT ? 0 : sender_wait_s(&link->sender) + beyond_s;
            double later_s = most(0, path->delay_s - first->delay_s) + usable++ * SPILL_S;
            later_s += wait_s > 0 ? sender_line_wait_s(&link->sender) : 0;
            if (wait_s + later_s < best_s) {
                best = path;
                best_s = wait_s + later_s;
            }
            least_wait_s = least(least_wait_s, wait_s);
        }
    }
    *marks &= (uint16_t) ~(HAS_SPARE | SPARE_HAS_ROOM | SPILT);
    if (route->path_count > 1)
        *marks |= HAS_SPARE;
    if (usable > 1 && least_wait_s < TARGET_S)
        *marks |= SPARE_HAS_ROOM;
    if (best != first)
        *marks |= SPILT;
    return best;
}

bool inner_is_tcp(const uint8_t *inner) { return inner[inner[0] >> 4 == 4 ? 9 : 6] == PROTOCOL_TCP; }

bool inner_is_bare_ack(const uint8_t *inner, size_t size)
{
    size_t start = inner[0] >> 4 == 4 ? 4 * (inner[0] & 15u) : IPV6_BYTES;
    return inner_is_tcp(inner) && size >= start + TCP_BYTES &&
           size == start + 4 * (size_t)(inner[start + TCP_OFFSET] >> 4) &&
           (inner[start + TCP_FLAGS] & ACK_SYN_FIN_RST) == TCP_ACK;
}

struct flow_state *flow_state_of(struct engine *e, uint32_t flow, uint16_t destination)
{
    struct flow_state *state = &e->layer.flows[flow % FLOW_SLOTS];
    if (state->flow != flow || state->destination != destination)
        *state = (struct flow_state){flow, 0, destination, 0, -INFINITY, -INFINITY, 0};
    return state;
}

uint16_t flow_weigh(struct flow_state *state, size_t size, double now)
{
    double drained = LIGHT_BYTES_PER_S * least(now - state->sent_at, 1);
    state->burst_bytes =
        least(most(0, state->burst_bytes - drained) + (double)size, 2 * LIGHT_BURST_BYTES);
    return state->burst_bytes <= LIGHT_BURST_BYTES ? LIGHT : 0;
}

uint16_t flow_follow(struct flow_state *state, uint32_t counter, uint8_t tag, bool is_stream,
                     double life_s, double now)
{
    int64_t distance = (int64_t)counter - state->counter;
    bool is_recent = now - state->sent_at < life_s;
    if (tag != state->tag && is_recent)
        state->moved_at = now;
    state->counter = counter;
    state->tag = tag;
    state->sent_at = now;
    bool must_follow = is_recent && (is_stream || now - state->moved_at < life_s);
    return must_follow && distance > 0 && distance <= MAX_DISTANCE ? (uint16_t)distance : 0;
}
