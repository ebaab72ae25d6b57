"""What several of the link layer's modules share, or tests read.

Python cannot import a constant that a .pxd has given a C type, so this module is not compiled.
"""

OWN_QUEUE_S = 0.010  # on the line: keeps it busy, and a call does not notice it
PACKET_BYTES = 1500.0
LEAST_WINDOW_BYTES = 6000.0  # four packets, to keep a slow line busy
LEAST_ROUND_S, LONGEST_ROUND_S = 0.02, 0.1  # of the stretches in which a line is measured
FIRST_ROUND_TRIP_S = 0.1  # until one has been measured
MAX_RECEIPT_DELAY_S = 0.012  # the longest that a receipt waits for more frames
SPILL_S = 0.004  # what a later path must save

MAX_UNACKED = 0x8000  # packets on a link: half of the numbers
MAX_KEPT_BYTES = 8 << 20  # copies for retransmission, on all links
MAX_QUEUED_BYTES = 8 << 20  # on all links
MAX_HELD_BYTES = 8 << 20  # for their order, from all sources
