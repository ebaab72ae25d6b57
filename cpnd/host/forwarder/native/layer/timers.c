/* Which links and orders wait for a time, and what happens then. */
#include "../engine.h"

void layer_time_link(struct engine *e, struct link *link)
{
    struct layer_state *layer = &e->layer;
    link->deadline = least(link->arrivals.due_at, sender_deadline(&link->sender));
    if (link->deadline < INFINITY && !link->is_timed) {
        link->is_timed = true;
        link->next_timed = NULL;
        *(layer->first_timed ? &layer->last_timed->next_timed : &layer->first_timed) = link;
        layer->last_timed = link;
    }
    layer->deadline = least(layer->deadline, link->deadline);
}

void layer_time_order(struct engine *e, struct order *order)
{
    struct layer_state *layer = &e->layer;
    if (order->deadline < INFINITY && !order->is_timed) {
        order->is_timed = true;
        order->next_timed = NULL;
        *(layer->first_order ? &layer->last_order->next_timed : &layer->first_order) = order;
        layer->last_order = order;
    }
    layer->deadline = least(layer->deadline, order->deadline);
}

/* Keeps the links that wait for something, or all but `gone`. */
static void prune_links(struct layer_state *layer, const struct link *gone)
{
    for (struct link **slot = &layer->first_timed, *link; (link = *slot);) {
        if ((link->is_timed = gone ? link != gone : link->deadline < INFINITY)) {
            layer->deadline = least(layer->deadline, link->deadline);
            layer->last_timed = link;
            slot = &link->next_timed;
        } else {
            *slot = link->next_timed;
        }
    }
}

static void prune_orders(struct layer_state *layer)
{
    for (struct order **slot = &layer->first_order, *order; (order = *slot);) {
        if ((order->is_timed = order->deadline < INFINITY)) {
            layer->deadline = least(layer->deadline, order->deadline);
            layer->last_order = order;
            slot = &order->next_timed;
        } else {
            *slot = order->next_timed;
        }
    }
}

void layer_forget_link(struct engine *e, struct link *link)
{
    sender_clear(e, &link->sender);
    if (link->is_timed)
        prune_links(&e->layer, link);
}

void layer_join_drain(struct engine *e)
{
    for (struct link *link = e->layer.first_timed; link; link = link->next_timed)
        line_join_drain(&link->sender.line, e->now);
}

void layer_send_receipt(struct engine *e, struct link *link)
{
    uint8_t body[RECEIPT_BYTES + MAX_RANGES * RANGE_BYTES];
    link_send_control(e, link, body, arrivals_receipt(&link->arrivals, e->now, body));
}

void layer_tick(struct engine *e)
{
    struct layer_state *layer = &e->layer;
    const struct link *last = layer->last_timed;
    for (struct link *link = layer->first_timed; link;
         link = link == last ? NULL : link->next_timed) {
        if (link->deadline > e->now)
            continue;
        if (link->arrivals.due_at <= e->now)
            layer_send_receipt(e, link);
        sender_tick(e, link);
        layer_time_link(e, link);
    }
    for (struct order *order = layer->first_order; order; order = order->next_timed)
        if (order->deadline <= e->now)
            order_tick(e, order);
    layer->deadline = INFINITY;
    prune_links(layer, NULL);
    prune_orders(layer);
}
