"""Routing as a Gymnasium environment. See docs/research/stepping.md."""

import gymnasium

from cpnlab.gym.environment import RoutingEnv

gymnasium.register("cpnlab/Routing-v0", "cpnlab.gym.environment:RoutingEnv")

__all__ = ["RoutingEnv"]
