"""A node of release 0.1.0 is refused, and the log says so once."""

import pytest

from bncd.protocol import wire
from tests.protocol import keylog
from tests.protocol.rig import carried, change_links, drops, logged, without
from tests.protocol.secrecy import unstarted

OUTDATED_HELLO_BYTES = 29


def as_outdated(packet):
    """A `tamper` that cuts each hello to the fields of 0.1.0."""

    def shorten(frames):
        kind, body = next(wire.split_frames(frames))
        return wire.frame(kind, body[:OUTDATED_HELLO_BYTES]) if kind == wire.HELLO else frames

    return [(0, keylog.rewritten(packet, shorten))]


def one_way_chain():
    chain = unstarted()
    for host in chain.line:
        change_links(host, feedback=False)
    return chain


def assert_refused(host):
    assert len(logged(host, "runs bncd 0.1.0")) == 1
    assert not logged(host, "answers no challenge")
    assert drops(host)["version"] > 1


@pytest.mark.parametrize("outdated_end", [0, 1])
def test_it_is_refused_whichever_end_calls_and_is_served_once_upgraded(outdated_end):
    chain = unstarted()
    direction = (chain.forward, chain.back)[outdated_end][0]
    outdated, current = chain.line[outdated_end], chain.line[1 - outdated_end]
    direction.tamper = as_outdated
    chain.start()
    assert carried(chain, 0.002, 130).loss() == 1
    assert not any(link.up for link in current.status().links)
    assert_refused(current)

    direction.tamper = None
    outdated.start()
    chain.run(2)
    assert carried(chain, 0.05, 1).loss() == 0


def test_a_one_way_link_refuses_it():
    chain = one_way_chain()
    chain.forward[0].tamper = as_outdated
    chain.start()
    assert carried(chain, 0.01, 3).loss() == 1
    assert_refused(chain.line[1])


def test_a_one_way_link_that_missed_its_first_hellos_refuses_it_at_the_next():
    chain = one_way_chain()
    chain.forward[0].tamper = without(wire.HELLO)
    chain.start()
    chain.run(2)
    chain.forward[0].tamper = as_outdated
    chain.run(1)
    assert carried(chain, 0.01, 3).loss() == 1
    assert_refused(chain.line[1])
