/* Puts a link's fragments together again. */
#include <stdlib.h>

#include "engine.h"

/* The one with this id. A new one takes a free place, or else that of the oldest. */
static struct reassembly *reassembly_for(struct engine *e, struct link *link, uint32_t id,
                                         size_t count)
{
    struct reassembly *all = link->reassemblies, *oldest = all;
    for (struct reassembly *each = all; each < all + MAX_REASSEMBLIES; each++) {
        if (each->age_rank && each->id == id)
            return each;
        if (each->age_rank < oldest->age_rank)
            oldest = each;
    }
    if (oldest->age_rank)
        e->drops.fragment_lost++;
    memset(oldest, 0, offsetof(struct reassembly, bytes));
    oldest->age_rank = ++link->reassemblies_begun;
    oldest->id = id;
    oldest->count = count;
    return oldest;
}

static bool join(struct engine *e, const struct reassembly *done, struct frame *frame)
{
    uint8_t *whole = tun_scratch(e, done->held);
    size_t size = 0;
    for (size_t index = 0; index < done->count; size += done->pieces[index++].size)
        memcpy(whole + size, done->bytes + done->pieces[index].start, done->pieces[index].size);
    size_t body_size = size > 2 ? load16(whole) : 0, end = 2 + body_size;
    if (!body_size || end > size || whole[2] == KIND_FRAGMENT) {
        e->drops.malformed_frame++;
        return false;
    }
    *frame = (struct frame){whole + 2, whole + end, body_size, size - end, 0, false};
    return true;
}

bool reassemble(struct engine *e, struct link *link, struct frame *frame)
{
    const uint8_t *body = frame->body;
    if (frame->body_size <= FRAGMENT_HEADER_BYTES || body[3] >= body[4] ||
        body[4] > MAX_FRAGMENTS) {
        e->drops.malformed_frame++;
        return false;
    }
    if (!link->reassemblies &&
        !(link->reassemblies = calloc(MAX_REASSEMBLIES, sizeof *link->reassemblies))) {
        e->drops.out_of_memory++;
        return false;
    }
    size_t index = body[3], count = body[4], size = frame->body_size - FRAGMENT_HEADER_BYTES;
    struct reassembly *reassembly = reassembly_for(e, link, load16(body + 1), count);
    if (reassembly->count != count || reassembly->pieces[index].size ||
        reassembly->held + size > sizeof reassembly->bytes) {
        reassembly->age_rank = 0;
        e->drops.malformed_frame++;
        return false;
    }
    memcpy(reassembly->bytes + reassembly->held, body + FRAGMENT_HEADER_BYTES, size);
    reassembly->pieces[index].start = (uint16_t)reassembly->held;
    reassembly->pieces[index].size = (uint16_t)size;
    reassembly->held += size;
    if (++reassembly->arrived < count)
        return false;
    reassembly->age_rank = 0;
    return join(e, reassembly, frame);
}
