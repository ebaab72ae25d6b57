#include <stdlib.h>

#include "../engine.h"

#define SWEEP_SPACING_S 0.002

enum { MAX_HELD_BYTES = 8 << 20 };

struct order *order_new(uint16_t source)
{
    struct order *order = calloc(1, sizeof *order);
    if (order) {
        order->source = source;
        order->deadline = INFINITY;
        order->next = -1;
    }
    return order;
}

static void forget_maps(struct order *order)
{
    free(order->by_counter.slots);
    free(order->by_follows.slots);
    order->by_counter = order->by_follows = (struct map){0};
}

void order_free(struct order *order)
{
    if (!order)
        return;
    for (size_t at = 0; at < order->by_counter.capacity; at++)
        free(order->by_counter.slots[at].value);
    forget_maps(order);
    free(order);
}

static uint64_t *word_of(struct order *order, uint32_t counter)
{
    return &order->released[counter % ORDER_WINDOW / 64];
}

static uint64_t bit_of(uint32_t counter) { return (uint64_t)1 << counter % 64; }

static void move_to(struct order *order, uint32_t counter)
{
    if (order->next < 0 || counter < order->next || counter - order->next >= ORDER_WINDOW)
        memset(order->released, 0, sizeof order->released);
    else
        for (int64_t each = order->next; each <= counter; each++)
            *word_of(order, (uint32_t)each) &= ~bit_of((uint32_t)each);
    order->next = (int64_t)counter + 1;
}

static const struct held *take(struct engine *e, struct order *order, struct held *held)
{
    map_remove(&order->by_counter, held->counter);
    map_remove(&order->by_follows, held->follows);
    e->layer.held_bytes -= held->size + BOOKKEEPING_BYTES;
    held->next = e->layer.spent;
    return e->layer.spent = held;
}

static void release(struct engine *e, struct order *order, uint32_t counter, const uint8_t *packet,
                    size_t size)
{
    for (;;) {
        if (counter < order->next && order->next - counter <= ORDER_WINDOW)
            *word_of(order, counter) |= bit_of(counter);
        if (size)
            payload_deliver(e, order->source, packet, size);
        struct held *held = map_get(&order->by_follows, counter);
        if (!held)
            return;
        counter = take(e, order, held)->counter;
        packet = held->packet;
        size = held->size;
    }
}

static void give_up(struct engine *e, struct order *order, struct held *held)
{
    if (!held)
        return;
    for (struct held *earlier; (earlier = map_get(&order->by_counter, held->follows));)
        held = earlier;
    release(e, order, take(e, order, held)->counter, held->packet, held->size);
}

static bool hold(struct engine *e, struct order *order, uint32_t counter, uint32_t follows,
                 double expires_at, const uint8_t *packet, size_t size)
{
    struct held *held = malloc(sizeof *held + size);
    if (!held || !map_add(&order->by_counter, counter, held) ||
        !map_add(&order->by_follows, follows, held)) {
        map_remove(&order->by_counter, counter);
        free(held);
        return false;
    }
    *held = (struct held){NULL, counter, follows, expires_at, size};
    memcpy(held->packet, packet, size);
    e->layer.held_bytes += size + BOOKKEEPING_BYTES;
    order->deadline = least(order->deadline, expires_at);
    return true;
}

void order_add(struct engine *e, struct order *order, uint32_t counter, uint32_t distance,
               double expires_at, const uint8_t *packet, size_t size)
{
    if (counter >= order->next || order->next - counter > ORDER_WINDOW)
        move_to(order, counter);
    struct held *held = map_get(&order->by_counter, counter);
    if (held && (held->size || !size))
        return;
    if (held) { /* a copy of one that was given up */
        expires_at = take(e, order, held)->expires_at;
        distance = counter - held->follows;
    }
    uint32_t follows = counter - distance;
    bool is_awaited = distance && distance <= counter && order->next - follows <= ORDER_WINDOW;
    if (is_awaited && !(*word_of(order, follows) & bit_of(follows))) {
        if (!map_get(&order->by_follows, follows) &&
            e->layer.held_bytes + size + BOOKKEEPING_BYTES <= MAX_HELD_BYTES &&
            hold(e, order, counter, follows, expires_at, packet, size))
            return;
        give_up(e, order, map_get(&order->by_counter, follows));
    }
    release(e, order, counter, packet, size);
}

static int rising(const void *a, const void *b)
{
    return (*(const uint32_t *)a > *(const uint32_t *)b) -
           (*(const uint32_t *)a < *(const uint32_t *)b);
}

void order_tick(struct engine *e, struct order *order)
{
    const struct map *map = &order->by_counter;
    uint32_t *expired = malloc(map->count * sizeof *expired);
    size_t count = 0;
    double soonest = INFINITY;
    for (size_t at = 0; expired && at < map->capacity; at++) {
        const struct held *held = map->slots[at].value;
        if (held && held->expires_at <= e->now)
            expired[count++] = held->counter;
    }
    if (count)
        qsort(expired, count, sizeof *expired, rising);
    for (size_t at = 0; at < count; at++)
        give_up(e, order, map_get(map, expired[at]));
    free(expired);
    if (!map->count)
        forget_maps(order);
    for (size_t at = 0; at < map->capacity; at++)
        if (map->slots[at].value)
            soonest = least(soonest, ((struct held *)map->slots[at].value)->expires_at);
    order->deadline = most(soonest, e->now + SWEEP_SPACING_S);
}

void order_free_spent(struct engine *e)
{
    for (struct held *held; (held = e->layer.spent);) {
        e->layer.spent = held->next;
        free(held);
    }
}
