"""The counters of earlier releases that only a fault brings out."""

from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.compatibility.checks import COUNTED_ON_TROUBLE
from tests.simulated import DIAMOND, flow


def test_a_cut_is_counted_under_the_same_names():
    simulation = Simulation(sketch(DIAMOND))
    flow(simulation, pps=100)
    simulation.run(2)
    simulation.set_link("b", "d", state="down")
    simulation.run(2)
    counted = {name for node in "ab" for name in simulation.query(node, "counters")["counters"]}
    assert counted >= COUNTED_ON_TROUBLE
