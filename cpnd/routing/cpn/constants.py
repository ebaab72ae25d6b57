"""The numbers that the parts of `cpn` share, each with its reason."""

# The forecast (decision.py)
ROOMY = 0.85  # of a link's capacity: traffic does not move onto it beyond this
FULL = 0.95  # and stays up to this. The gap keeps it from moving to and fro
LIGHT_BPS = 256e3  # the engine spills no flow that is slower than this onto a spare
SPILL_ROOM = 1.7  # times the room, where it does: TCP fills any path, which is no reason to leave
SPILL_RISK = 0.05  # and the most that overflow then counts for, as it only makes packets late
BACKUP_RISK = 50.0  # above any path that works, or misses its limits; below one that is silent
MOST_DOUBT = 0.999  # so that the odds of a silent relay are high, but finite

# Its uncertainty
JITTER_ERROR = 0.6  # of a link's jitter: two standard errors of a mean of 16 samples
SHARE_ERROR = 0.3  # of a jitter or a loss, which rest on few events
LEAST_ERROR = (0.02, 0.2, 0.002)  # delay, jitter and loss that a host's scheduler alone causes

# Moving
MOVE_PRICE_S = 0.012  # regret that pays for a move: a gain of 2% for 0.6 s
CROWD_PRICE_S = 0.025  # at most, for each other source in a crowd: their moves must show first
MOST_CROWD = 16  # sources, so that a far better path is taken within about 2 s in any crowd
MOST_GAIN = 0.15  # so that even a far better rival must stay so for 80 ms
DIRECT_GAIN = 0.006  # what it is worth to spare a relay its work: a move within 2 to 3 s
SETTLE_S = 3.0  # for a path's figures to show our own traffic on it
PENALTY_HALF_LIFE_S = 15.0  # a path that is good only while idle is tried again after this
SUSPICION_HALF_LIFE_S = 2.0  # a relay that dropped everything is cheap again after some 15 s
MOST_DOUBLINGS = 4  # of either half-life, so that all is forgiven within minutes
SPARE_RISK = 0.25  # a path that is riskier than the best by this much would lose what it was given

# Watching (prober.py)
TICK_S = 0.2  # between reviews of a busy route. Notices do not wait for it
PACKETS_PER_PROBE = 40  # a probe and its ACK take 200 bytes: under 0.5% of full packets
SLOWEST_PROBE_S = 2.5  # 80 bytes/s each way, for the lightest traffic
SPARE_SLOWDOWN = 5  # a spare need only be alive, and the engine tests it when it is used
LISTEN_S = SLOWEST_PROBE_S * (SPARE_SLOWDOWN + 1)  # a source that is quiet for longer has left
PACKETS_PER_HOPE = 10  # at 200 packets/s, this shows within seconds that a 10% loss has ended
SILENCE_S = 0.5  # beyond the round trip; longer than a link takes to be found down
SILENT_PROBES = 4  # in a row, and more if the links' own loss could explain it
WINDOW_PACKETS = 20  # fewer say nothing of a relay
LEAK = 0.03  # of the data may go missing unexplained, as probes overtake some of it
BUSY_FOR_S = 2.5  # after its last packet, a route goes quiet. A ping each second keeps it awake
LOST_S = 5.0  # the last path is kept this long while down; then senders are told "unreachable"
RATE_MEMORY_S = 0.4  # as long as links smooth their load, so that the two can be compared

# Searching (explorer.py, scout.py)
FRESH_S = 5.0  # figures as new as this are acted on without asking again
FIRST_STEADY_S = 10.0  # a link that has just changed is expected to again within this
NEAR_ROUTE = 0.1  # of a route's cost: a detour that adds this is e times less likely to win
LOOK_PRICE = 0.001  # of a route's cost must be at stake for each link that is measured
LINKS_PER_PACKET = 0.1  # that traffic pays to measure, at 170 bytes each: a tenth of a ping
CURIOSITY = 64.0  # links a second more when a change is found; it fades over FIRST_STEADY_S
UNSEEN_STAKE = 0.2  # of a route's cost, at a node on the way whose links are unknown
SPIKES_PASSED = 0.8  # of a neuron's spikes go to its neighbours, so it looks five hops ahead
SLACK_HOPS = 4  # that relays may steer a smart packet beyond its plan
STRAIGHT_IN = 0.75  # how often a smart packet beside its destination goes there
LINGER_S = 0.25  # a smart packet's ACK waits for the links that it woke to be measured
LAST_RESORT_S = 0.3  # a flood's wait before a reluctant relay: half way round the world, and more
RETRY_S = (0.25, 1.0, 8.0)  # between floods: first; while a restart is likely; at most
EAGER_SEARCHES = 16  # cover a host's reboot
FIRST_SMART_PACKETS = 25  # the paper's burst, in place of a flood
FIRST_FAN_OUT = 12  # links of each node that a flood takes; it doubles with each try
FORGET_S = 300.0  # a link that nobody has reported for this long
REORDER_S = 2.0  # within this, a report with an earlier stamp is an older one
SAME_SHARE = 0.02  # a smaller change in a figure is not worth a new search

# Bounds on work: a second, and at once
FLOODS = (20.0, 100.0)
FLOODS_PASSED = (2000.0, 4000.0)
SMART_PACKETS = (40.0, 60.0)
TRIALS = (200.0, 100.0)  # probes of paths that are not in use
NOTICES = (10.0, 10.0)  # of a change in quality, for each link
ROUGH_HOPS = (10e3, 100e3)  # searched for the spares and smart packets of all routes together
REVIEWS_A_SECOND = 100  # of all routes, as far as one a second for each allows
HOPS_SEARCHED_A_SECOND = 5000  # a large pool is searched less often

# Bounds on state, each well above real use
MAX_CONNECTIONS = 4096
MAX_HOPS_POOLED = 8192  # besides this node's own links
MAX_SPARES = 3
MAX_KEPT = 16  # of a route's candidates and past switches; of the copies of one flood
MAX_PENDING = 128  # of a route's probes and suspects
MAX_SEARCHES_KEPT = 512
MAX_SCOUT_NEURONS = 128
MAX_FLOODS = 4096  # remembered, each for FLOOD_MEMORY_S
FLOOD_MEMORY_S = 30.0
ANSWERS_PER_FLOOD = 3  # the best path, and spares
MAX_ACK_BYTES = 8000  # of reports; past this, a node reports only the link that was taken
MAX_LISTENERS = 256  # for each link
