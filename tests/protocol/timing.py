"""Shorthand for tests that judge each packet's delay, or the bytes on a link."""

from tests.simulated import flow


def timed_flow(simulation, source, destination, **more):
    """A flow's record, and a list that fills with the delay of each packet that arrives."""
    record, delays = flow(simulation, source, destination, **more), []
    received = record.received

    def note(sequence, sent_at, now):
        before = record.received_count
        received(sequence, sent_at, now)
        if record.received_count > before:
            delays.append(now - sent_at)

    record.received = note
    return record, delays


def cut(simulation, near, far, start, seconds):
    simulation.at(start, lambda: simulation.set_link(near, far, state="down"))
    simulation.at(start + seconds, lambda: simulation.set_link(near, far, state="up"))


def queue_everything(simulation, near, far):
    """As in a modem, where an urgent frame waits with the rest."""
    for wire in simulation.wires(near, far) + simulation.wires(far, near):
        wire.honours_urgency = False


def bytes_sent(simulation, name):
    return sum(simulation.hosts[name].bytes_sent())


def share_within(delays, record, limit_s):
    return sum(delay <= limit_s for delay in delays) / record.sent_count
