"""What passes between the two ends of a route: sessions, signalling, traces and ICMP."""
