/* A sender's ring of what it has sent, and is not yet confirmed. */
#pragma once

#include "sender.h"

struct sent *record_of(const struct sender *s, int64_t number);
/* The caller of these two gets the record's packet. */
struct packet *records_settle(struct engine *e, struct sender *s, struct sent *record);
struct packet *records_settle_first(struct engine *e, struct sender *s);
/* Lets go of the oldest records, as far as they are settled. */
void records_advance(struct sender *s);
bool records_make_room(struct engine *e, struct sender *s);
