"""The daemon's own protocol and routing code, in virtual time."""

from cpnlab.sim.runner import FlowStep, Run, simulate
from cpnlab.sim.simulation import Simulation

__all__ = ["FlowStep", "Run", "Simulation", "simulate"]
