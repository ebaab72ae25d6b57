/* The receiving end of a link: which numbers came, and when to say so. */
#pragma once

#include "../bytes.h"

#define RECEIPT_DELAY_S 0.012

enum { RECEIPT_BYTES = 5, RANGE_BYTES = 4, MAX_RANGES = 32, POLL_BYTES = 3 };

struct arrivals {
    double due_at, sent_at;
    uint32_t owed, stamp;
    size_t count;
    struct range {
        uint16_t last, count;
        int reports;
    } ranges[MAX_RANGES]; /* the newest last */
};

/* True if the receipt is full, and must go before the next frame. */
bool arrivals_add(struct arrivals *arrivals, uint16_t number, double now, bool is_prompt);
/* Returns its size. */
size_t arrivals_receipt(struct arrivals *arrivals, double now, uint8_t *body);
