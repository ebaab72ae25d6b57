"""The daemon's part of membership: it follows signed versions, and with the key it makes them."""

from cpnd.membership.daemon.follower import Membership
from cpnd.membership.daemon.presence import mark_absent
from cpnd.membership.daemon.topics import member_topics

__all__ = ["Membership", "mark_absent", "member_topics"]
