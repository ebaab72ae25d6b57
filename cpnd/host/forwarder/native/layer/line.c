#include "line.h"

#define FOREIGN_GAIN 2.0
#define LEAST_WINDOW_BYTES 6000.0
#define LEAST_DRAIN_BYTES 3000.0
#define LEAST_ROUND_S 0.02
#define BASE_MEMORY_S 60.0
#define HOLD_MEMORY_S 10.0
#define RATE_MEMORY_S 0.25
#define PEAK_MEMORY_S 2.0
#define LEAST_BRIM_S 0.001
#define BRIM_SHARE 0.7
#define DRAIN_TO 0.6

enum { DRAIN_ROUNDS_UNSURE = 4, DRAIN_ROUNDS = 50 };

void line_reset(struct line *line)
{
    *line = (struct line){0};
    line->window = line->least_s = line->least_before_s = line->round_least_s = INFINITY;
    line->filled_at = line->drained_at = line->base_ends = line->round_began = -INFINITY;
    line->queued_at = line->settles_at = -INFINITY;
}

double line_least_round_trip_s(const struct line *line)
{
    return least(line->least_s, line->least_before_s);
}

double line_limit(const struct line *line)
{
    return line->drain_window ? line->drain_window : most(line->window, LEAST_WINDOW_BYTES);
}

static double allowance_s(const struct line *line)
{
    if (line->is_spare)
        return OWN_QUEUE_S / 2 + FOREIGN_GAIN * most(0, line->foreign_s - OWN_QUEUE_S);
    return OWN_QUEUE_S + FOREIGN_GAIN * line->foreign_s;
}

static double least_rest_s(const struct line *line)
{
    return DRAIN_ROUNDS_UNSURE * most(line->round_trip_s, LEAST_ROUND_S);
}

bool line_overflows(const struct line *line)
{
    return least(line->standing_s, allowance_s(line)) > 2 * OWN_QUEUE_S || line_is_shallow(line);
}

bool line_is_shallow(const struct line *line) { return line->brim_share > BRIM_SHARE; }

double line_measure(struct line *line, double now, double round_trip_s, uint32_t reading)
{
    if (line->round_trip_s) {
        line->variation_s += (fabs(round_trip_s - line->round_trip_s) - line->variation_s) / 4;
        line->round_trip_s += (round_trip_s - line->round_trip_s) / 8;
    } else {
        line->round_trip_s = round_trip_s;
        line->variation_s = round_trip_s / 8;
    }
    if (now >= line->base_ends) {
        bool is_stale = now >= line->base_ends + BASE_MEMORY_S;
        line->least_before_s = is_stale ? INFINITY : line->least_s;
        line->base_before = is_stale ? reading : line->base;
        line->least_s = INFINITY;
        line->base = reading;
        line->base_ends = now + BASE_MEMORY_S;
    }
    line->least_s = least(line->least_s, round_trip_s);
    if ((int32_t)(reading - line->base) < 0)
        line->base = reading;
    double queue_s =
        most((int32_t)(reading - line->base), (int32_t)(reading - line->base_before)) / 1e6;
    if (queue_s > round_trip_s) {
        line->base = line->base_before = reading;
        return 0;
    }
    return queue_s;
}

static void drain(struct line *line, double now)
{
    if (line->window < INFINITY && line->round_trip_s && !line->drain_window) {
        double least_s = line_least_round_trip_s(line);
        double round_trip_s = most(line->round_trip_s, least_s + line->standing_s);
        double pipe = line->in_flight * least_s / round_trip_s;
        line->drain_window = most(DRAIN_TO * pipe, LEAST_DRAIN_BYTES);
        line->drained_at = now;
    }
}

static void hold(struct line *line, double now, double rate)
{
    if (line->in_flight > LEAST_WINDOW_BYTES) {
        line->rate = rate;
        line->filled_at = line->queued_at = now;
        line->first_standing_s = 0;
        line->window =
            most(rate * (line_least_round_trip_s(line) + allowance_s(line)), LEAST_WINDOW_BYTES);
        drain(line, now);
    }
}

static void end_round(struct line *line, double now, double round_s, bool is_full, double rate)
{
    double elapsed_s = now - line->round_began;
    line->standing_s = line->round_least_s;
    if (is_full && !line->drain_window && elapsed_s < HOLD_MEMORY_S) {
        double weight = line->rate ? elapsed_s / (elapsed_s + RATE_MEMORY_S) : 1.0;
        line->rate += (line->round_bytes / elapsed_s - line->rate) * weight;
    }
    line->round_began = now;
    line->round_least_s = INFINITY;
    line->round_bytes = 0;
    line->brim_share *= HOLD_MEMORY_S / (HOLD_MEMORY_S + least(elapsed_s, HOLD_MEMORY_S) / 8);
    line->peak_s *= PEAK_MEMORY_S / (PEAK_MEMORY_S + least(elapsed_s, HOLD_MEMORY_S));
    if (now - line->filled_at > HOLD_MEMORY_S) {
        line->window = INFINITY;
        line->drain_window = 0;
    }
    if (line->window < INFINITY) {
        bool is_unsure =
            line->is_foreign_unsure || line->standing_s > allowance_s(line) + OWN_QUEUE_S / 2;
        double rest_s = most(DRAIN_ROUNDS * round_s, 4 * least_rest_s(line));
        bool is_due = now - line->drained_at > (is_unsure ? least_rest_s(line) : rest_s);
        if (is_due && (is_full || line->standing_s > 2 * OWN_QUEUE_S))
            drain(line, now);
    } else if (line->standing_s <= OWN_QUEUE_S) {
        line->first_standing_s = 0;
    } else if (!line->first_standing_s) {
        line->first_standing_s = line->standing_s;
    } else if (line->standing_s > line->first_standing_s + OWN_QUEUE_S / 2) {
        hold(line, now, rate);
    }
}

void line_learn(struct line *line, double now, double round_trip_s, double queue_s,
                double in_flight, double acked)
{
    double allowed_s = allowance_s(line);
    line->in_flight = in_flight;
    line->round_least_s = least(line->round_least_s, queue_s);
    line->round_bytes += acked;
    line->recent_s = most(line->latest_s, queue_s);
    line->latest_s = queue_s;
    line->peak_s = most(line->peak_s, queue_s);
    double wanted = in_flight * (round_trip_s - queue_s + allowed_s) / round_trip_s;
    bool is_full = now - line->filled_at < round_trip_s + LEAST_ROUND_S;
    if (queue_s > OWN_QUEUE_S / 3 || !is_full)
        line->queued_at = now;
    if (line->window < INFINITY && !line->drain_window && now >= line->settles_at) {
        if (wanted > line->window || queue_s > allowed_s)
            line->window += (wanted - line->window) * least(1, acked / line->window) / 2;
        line->window += acked * least(1, (now - line->queued_at) / (4 * round_trip_s));
        line->window = most(line->window, LEAST_WINDOW_BYTES);
    }
    double round_s = most(line_least_round_trip_s(line), LEAST_ROUND_S);
    if (now - line->round_began >= round_s)
        end_round(line, now, round_s, is_full, in_flight / round_trip_s);
}

void line_on_loss(struct line *line, double now)
{
    if (line->standing_s > 2 * OWN_QUEUE_S && line->window == INFINITY)
        hold(line, now, line->in_flight / line->round_trip_s);
    bool is_short = line->peak_s < (line->window == INFINITY ? 2 : 1) * OWN_QUEUE_S;
    bool is_at_brim = is_short && line->recent_s > most(line->peak_s / 2, LEAST_BRIM_S);
    line->brim_share += (is_at_brim - line->brim_share) / 8;
}

void line_use_as_spare(struct line *line, bool is_spare, double now)
{
    line->is_spare = is_spare;
    if (is_spare && line->window == INFINITY) {
        line->window = LEAST_WINDOW_BYTES;
        line->filled_at = line->drained_at = now;
        line->queued_at = -INFINITY;
        line->rate = 0;
    }
}

void line_join_drain(struct line *line, double now)
{
    if (now - line->drained_at > least_rest_s(line))
        drain(line, now);
}

void line_on_drained(struct line *line, double now, double queue_s)
{
    double before_s = line_least_round_trip_s(line) + allowance_s(line);
    if (line->drain_window) {
        line->drained_s = line->foreign_s / 2;
        line->foreign_s = most(line->drained_s, queue_s);
        line->drain_window = 0;
        line->drained_at = now;
        line->settles_at = now + 2 * line->round_trip_s;
    } else {
        line->foreign_s = most(line->drained_s, least(line->foreign_s, queue_s));
    }
    bool has_faded = queue_s < line->drained_s / 4 - OWN_QUEUE_S / 8;
    line->is_foreign_unsure = has_faded || queue_s > 4 * line->drained_s + 2 * OWN_QUEUE_S;
    double after_s = line_least_round_trip_s(line) + allowance_s(line);
    line->window = most(line->window * after_s / before_s, LEAST_WINDOW_BYTES);
    line->queued_at = now;
}
