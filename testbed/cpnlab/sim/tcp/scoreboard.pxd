cimport cython

cdef long NONE, DUPLICATES, WIDE_RECOVERIES
cdef double NEVER


@cython.final
cdef class Sent:
    cdef double sent_at, delivered_at, first_sent_at
    cdef long long delivered, order, earlier, later, sacked_to
    cdef bint is_lost, is_repeated, is_starved


@cython.final
cdef class Scoreboard:
    cdef list _ring, _lost
    cdef long long _oldest, _newest, _rack_order, _highest, _starved_until
    cdef long long _reordering_steps, _widened_at, _wide_for
    cdef double _delivered_at, _first_sent_at, _rack_round_trip_s
    cdef bint _has_reordering
    cdef readonly long long unacked, next, in_flight, sacked, sendings, delivered, losses
    cdef long long newly_delivered, newly_lost, prior_delivered
    cdef double least_round_trip_s, longest_sample_s, sample_s, rate
    cdef bint is_starved

    cdef begin_ack(self)
    cdef Sent _at(self, long long number)
    @cython.locals(number=cython.longlong)
    cdef long long next_lost(self)
    @cython.locals(sent=Sent)
    cdef on_sent(self, long long number, double now)
    cdef on_starved(self)
    @cython.locals(size=long, number=cython.longlong, ring=list)
    cdef _grow(self)
    @cython.locals(sent=Sent)
    cdef _link(self, long long number, long long after)
    cdef _unlink(self, Sent sent)
    cdef acknowledge(self, long long end, double now)
    @cython.locals(sent=Sent, number=cython.longlong, first=cython.longlong)
    cdef sack(self, long long start, long long end, double now)
    @cython.locals(sent=Sent, round_trip_s=double, interval_s=double, is_valid=bint)
    cdef _deliver(self, long long number, double now)
    cdef on_duplicate(self)
    cdef on_recovered(self)
    @cython.locals(window_s=double, lost_at=double)
    cdef double find_losses(self, double now, double smoothed_s, bint is_recovering)
    cdef lose_all(self)
    @cython.locals(sent=Sent)
    cdef _lose_oldest(self)
    @cython.locals(last=cython.longlong, number=cython.longlong)
    cdef forgive(self)
