/* The model of one direction of a line, and the window that keeps our queue off it. */
#pragma once

#include <math.h>

#include "../bytes.h"

#define OWN_QUEUE_S 0.012

/* As Python's min and max, and with no call to the library. */
static inline double least(double a, double b) { return b < a ? b : a; }
static inline double most(double a, double b) { return b > a ? b : a; }

static inline uint32_t stamp_of(double now) { return (uint32_t)(uint64_t)(now * 1e6); }

struct line {
    double round_trip_s, variation_s, standing_s, foreign_s, rate, window, drain_window;
    double filled_at, drained_at;
    bool is_spare, is_foreign_unsure;
    double least_s, least_before_s, base_ends;
    uint32_t base, base_before;
    double round_began, round_least_s, round_bytes, first_standing_s, queued_at, drained_s;
    double in_flight, latest_s, recent_s, peak_s, brim_share, settles_at;
};

void line_reset(struct line *line);
double line_least_round_trip_s(const struct line *line);
double line_limit(const struct line *line);
bool line_overflows(const struct line *line);
bool line_is_shallow(const struct line *line);
double line_measure(struct line *line, double now, double round_trip_s, uint32_t reading);
void line_learn(struct line *line, double now, double round_trip_s, double queue_s,
                double in_flight, double acked);
void line_on_loss(struct line *line, double now);
void line_use_as_spare(struct line *line, bool is_spare, double now);
void line_join_drain(struct line *line, double now);
void line_on_drained(struct line *line, double now, double queue_s);
