#include "receipts.h"

#include "../wire.h"
#include "line.h"

#define PROMPT_SPACING_S 0.003
#define URGENT_SPACING_S 0.0005

enum { MAX_RUN = 0x8000, REPORTS = 3, PROMPT_FRAMES = 4, URGENT_FRAMES = 64 };

bool arrivals_add(struct arrivals *arrivals, uint16_t number, double now, bool is_prompt)
{
    struct range *ranges = arrivals->ranges, *end = ranges + arrivals->count;
    bool is_gap = false;
    if (arrivals->count && number == (uint16_t)(end[-1].last + 1)) {
        end[-1] = (struct range){number, (uint16_t)smaller(end[-1].count + 1u, MAX_RUN), REPORTS};
    } else {
        is_gap = arrivals->count;
        if (arrivals->count == MAX_RANGES)
            memmove(ranges, ranges + 1, --arrivals->count * sizeof *ranges);
        ranges[arrivals->count++] = (struct range){number, 1, REPORTS};
    }
    arrivals->owed++;
    arrivals->stamp = stamp_of(now);
    if (is_gap || (arrivals->owed >= URGENT_FRAMES && now >= arrivals->sent_at + URGENT_SPACING_S))
        arrivals->due_at = least(arrivals->due_at, most(now, arrivals->sent_at + URGENT_SPACING_S));
    else if (is_prompt || arrivals->owed >= PROMPT_FRAMES)
        arrivals->due_at = least(arrivals->due_at, most(now, arrivals->sent_at + PROMPT_SPACING_S));
    else if (arrivals->owed == 1)
        arrivals->due_at = now + RECEIPT_DELAY_S;
    return arrivals->count == MAX_RANGES && ranges[0].reports == REPORTS;
}

size_t arrivals_receipt(struct arrivals *arrivals, double now, uint8_t *body)
{
    size_t count = arrivals->count;
    body[0] = KIND_RECEIPT;
    store32(body + 1, arrivals->stamp);
    arrivals->count = 0;
    for (size_t at = 0; at < count; at++) {
        struct range range = arrivals->ranges[at];
        uint8_t *field = body + RECEIPT_BYTES + RANGE_BYTES * (count - 1 - at);
        store16(field, range.last);
        store16(field + 2, range.count);
        if (--range.reports > 0 || at == count - 1)
            arrivals->ranges[arrivals->count++] = range;
    }
    arrivals->owed = 0;
    arrivals->sent_at = now;
    arrivals->due_at = INFINITY;
    return RECEIPT_BYTES + RANGE_BYTES * count;
}
