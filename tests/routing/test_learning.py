from collections import Counter

import pytest

from cpnd.files import InputError
from cpnd.routing.base import Link
from cpnd.routing.goals import Quality
from cpnd.routing.learning import MAX_NETWORKS, Learner
from cpnd.routing.rnn import MAX_NEURONS
from tests.routing.stub import stub_router

DESTINATION = 99


def train(learner, router, qualities, class_id=0, relative=False, rounds=200):
    """The hops that were chosen in the second half."""
    chosen = []
    for _ in range(rounds):
        hop = learner.choose(class_id, DESTINATION, list(router.links.values()), 0.1).hop
        learner.learn(class_id, DESTINATION, hop, qualities[hop], relative)
        chosen.append(hop)
    return Counter(chosen[rounds // 2 :])


@pytest.mark.parametrize("relative", [False, True])
def test_each_class_learns_its_best_link_and_follows_a_change(relative):
    router = stub_router([2, 3, 4])
    learner = Learner(router)
    qualities = {2: Quality(5, 0, 0.04), 3: Quality(9, 0, 0.02), 4: Quality(30, 0, 0.001)}
    assert train(learner, router, qualities, 0, relative)[2] > 70
    assert train(learner, router, qualities, 7, relative)[4] > 70
    qualities[2] = Quality(40)
    assert train(learner, router, qualities, 0, relative)[3] > 70


def test_relative_steps_do_not_depend_on_the_unit():
    def q_after(scale):
        learner = Learner(stub_router([2, 3, 4]))
        for hop, delay_ms in [(2, 5), (3, 50), (4, 2), (2, 90)]:
            learner.learn(0, DESTINATION, hop, Quality(delay_ms * scale), relative=True)
        return learner.inspect("rnn", {})["rnn"][0]["q"]

    assert q_after(1) == pytest.approx(q_after(1000))


def test_learning_survives_a_change_of_links():
    router = stub_router([2, 3, 4])
    learner = Learner(router)
    train(learner, router, {2: Quality(30), 3: Quality(5), 4: Quality(20)})
    del router.links[2]
    router.links[5] = Link(5, 5, up=True)
    assert learner.choose(0, DESTINATION, list(router.links.values()), 0).hop == 3
    assert learner.inspect("rnn", {})["rnn"][0]["links"] == ["n3", "n4", "n5"]


def test_many_links_share_few_neurons_and_the_best_earns_one():
    router = stub_router(range(2, 100))
    learner = Learner(router)
    for hop in router.links:
        learner.learn(0, DESTINATION, hop, Quality(1 if hop == 80 else 50))
    links = learner.inspect("rnn", {})["rnn"][0]["links"]
    assert len(links) == len(learner.mailbox(0, DESTINATION)) == MAX_NEURONS
    assert {"n80", "n99"} <= set(links)


def test_the_least_recently_used_network_is_forgotten():
    learner = Learner(stub_router([2, 3]))
    for destination in range(1, MAX_NETWORKS + 10):
        learner.learn(0, destination, 2, Quality(1))
        learner.learn(0, 1, 2, Quality(1))
    assert learner.size() == 2 * MAX_NETWORKS
    assert learner.mailbox(0, 1) and not learner.mailbox(0, 2)


def test_mailboxes_are_shown_by_name():
    router = stub_router([2, 3])
    learner = Learner(router)
    learner.learn(0, 8, 2, Quality(4))
    learner.learn(12345, 9, 3, Quality(5))  # an unknown class counts as the default
    router.now = 2.0
    [row] = learner.inspect("mailboxes", {"destination": "N9"})["mailboxes"]
    assert (row["class"], row["via"], row["reward"], row["age_s"]) == ("default", "n3", 0.2, 2)
    with pytest.raises(InputError, match="did you mean 'clean'"):
        learner.inspect("rnn", {"class": "claen"})


def test_the_reward_for_loss_is_equation_11():
    router = stub_router([2, 4])
    learner = Learner(router)
    learner.learn(7, 9, 2, Quality(loss=0.1))
    assert learner.mailbox(7, 9)[2].reward == pytest.approx(0.5 / (0.1 + 1e-5))
