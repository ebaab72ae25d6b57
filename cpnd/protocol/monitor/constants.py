"""The numbers that the parts of the link monitor share, each with its reason."""

# The time between pings (pace.py)
URGENT_S = 0.02  # an answer is overdue on a link in use: enough tries fit into `SILENCE_S`
BUSY_S = 0.04  # data flows, and no receipts vouch for it: a cut shows within 0.2 s
ALERT_S = 0.1  # no data is at stake, but a verdict is wanted within half a second
STEADY_S = 1.0  # for algorithms that keep tables
FRESH_S = 2.0  # figures this old still serve a link in light use, for 70 bytes a second
WAKE_S = 0.75  # figures this old are renewed on request, so a look each second sees new ones
PACKETS_PER_PING = 10  # where receipts vouch for the data: a call's jitter is known within 4 s
PING_BITS, PING_SHARE = 1200, 0.003  # with its pong; of a full line, where pings displace data
DOWN_SHARE = 1 / 30  # of an outage's length so far, which is the most that we add to it
ABSENT_SHARE = 1 / 100  # the same, on a node that has no traffic
EXTRA_PINGS = (0.2, 8.0)  # a second, and at once: enough to confirm two changes of delay
LONE_S = 0.25  # a packet this long after the last is no stream, and earns no ping of its own
QUIET_LINKS, BUSY_LINKS = 50, 10  # a node with more stretches its intervals, to bound its work

# When silence is death (liveness.py)
SILENCE_S = 0.14  # longer than a 100 ms stall of either machine
MAX_SILENCE_S = 2.0  # the most that stalls or a queue can excuse
LATENESS_MARGIN = 1.5  # the next stall may be longer than the worst recent one
LATENESS_HALF_LIFE_S = 10.0  # spans the pauses between a radio's stalls
FALSE_ALARMS = 1e-6  # the chance that loss alone fails a link: once in hours at `BUSY_S`
MISSES = (5, 40)  # the least allows for loss that is not yet known; the most ends the wait
LEAST_RATE_BPS = 1e6  # assumed of a line until it has delivered more, to excuse our own queue

# Doubt (outages.py, detours.py)
MEMORY_S = 60.0  # of outages, the least delay and the MTU: paths below change about this often
OUTAGE_COST_S = (1.0, 5.0)  # a short one still upsets a flow, and a long one is routed around
HOLD_S = 2.0  # for algorithms that cannot price doubt; it grows with the square of the outages

# The figures (load.py, meter.py)
LOAD_MEMORY_S = 0.3  # several looks at a busy link
LEAST_QUEUE_MS = 5.0  # a smaller rise in delay may be the hosts' schedulers

# The capacity (capacity.py)
CAPACITY_WINDOW_S = 0.15  # several pongs, so that one late count is little of a rate
RELIEF = 0.8  # load below this share of its peak has gone, beyond the noise of a rate
TRUST_S = (8.0, 64.0, 300.0)  # at first, as a passing delay can look the same; after loss; at most

# The MTU (mtu.py)
FIRST_GUESS_BYTES = 1232  # fits IPv6's least MTU
HEADROOM_BYTES = 64  # both layers, and a route of two hops
RESOLUTION_BYTES = 8  # real MTUs differ by more
STRIKES = 3  # random loss fakes one, in place of an answer, at most one time in eight
MAX_ATTEMPTS = 16  # for one size; then the link is too lossy to tell, and nothing changes
