"""Members that ask each other, in virtual time."""

from dataclasses import replace

import pytest

from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel
from bncd.protocol.config import STATUS_TUNNEL
from bncd.protocol.status import Delivery
from bncd.protocol.wire.rules import Rule, Service, pack_rules
from bncd.protocol.wire.statements import RULES, Grant
from bncd.reliable import questions
from bncd.reliable.messages import Reason
from tests.protocol.identity.invited import invited
from tests.protocol.rig import CLEAN, HARSH, logged
from tests.reliable.support import noise, run_until

PAGE = noise(5000)


class Member:
    def __init__(self, graph, name, page=PAGE):
        self.graph, self.host, self.page = graph, graph.hosts[name], page
        self.host.on_delivery = self._deliver
        self.questions = questions.Questions(self.host.node, graph.rng.randbytes, self._wake, graph.now)
        self.questions.answer_with(b"page", self._answer)

    def start_asking(self, member, question=b"page"):
        answers = []
        self.questions.ask(member, question, answers.append, self.graph.now)
        return answers

    def ask(self, member, question=b"page", within=3):
        answers = self.start_asking(member, question)
        run_until(self.graph, lambda: answers, within)
        return answers[0]

    def _answer(self, respond):
        if self.page is not None:
            self.graph.at(self.graph.now, lambda: respond(self.page, self.graph.now))

    def _wake(self):
        self.graph.at(self.graph.now, self.host.poll)

    def _deliver(self, arrival):
        tunnel, flow, message, is_reply, origin = arrival
        if tunnel == STATUS_TUNNEL:
            self.questions.receive(Delivery(tunnel, flow, [message], is_reply, origin), self.graph.now)


def members(graph, names):
    return [Member(graph, name) for name in names]


def test_an_answer_crosses_bad_links_and_shows_in_no_tunnel():
    graph = invited(["ab", "bz"], channel=HARSH, invited=False)
    a, z = members(graph, "az")
    assert a.ask("z", within=8) == z.ask("a", within=8) == PAGE
    assert a.ask("z", b"other", within=8) is Reason.DECLINED
    assert [tunnel.name for tunnel in z.host.status().tunnels] == [TUNNEL]
    assert not graph.hosts["b"].node.tracer.transit(graph.now)


@pytest.mark.slow
def test_it_costs_nothing_once_answered_and_works_again_after_a_pause_a_death_and_a_restart():
    graph = invited(["ab", "bz", "ac", "cd", "dz"])
    a, z = members(graph, "az")

    def bytes_in(seconds):
        before = graph.ways["a", "b"].bytes
        graph.run(seconds)
        return graph.ways["a", "b"].bytes - before

    graph.run(10)
    idle = bytes_in(20)
    assert a.ask("z") == PAGE
    graph.run(15)
    assert bytes_in(20) < 1.1 * idle
    assert z.questions.taken["answered"] == 1
    graph.hosts["b"].kill()
    graph.run(65)  # by when each node has forgotten the flow of the replies
    assert a.ask("z") == PAGE
    z.host.start()
    Member(graph, "z")
    graph.run(12)
    assert a.ask("z") == PAGE


@pytest.mark.parametrize(
    ("model", "within"),
    [(WireModel(CLEAN, 125_000, 0.6), 6), (WireModel(CLEAN, 2500, 0.005), 12)],
    ids=range(2),
)
def test_the_first_answer_crosses_a_long_or_slow_path(model, within):
    graph = Graph(dict.fromkeys(["ab", "bz"], model))
    graph.start()
    graph.settle(measured=False)
    graph.run(10)
    a, _ = members(graph, "az")
    assert a.ask("z", within=within) == PAGE


def test_an_answer_gets_past_a_flood():
    graph = invited(["ab", "bz"], ["za"])
    Traffic(graph, graph.hosts["z"], graph.hosts["a"]).offer(200, 1000, 20)
    a, _ = members(graph, "az")
    graph.run(3)
    assert a.ask("z", within=8) == PAGE


def test_a_member_that_may_only_relay_answers_and_cannot_ask():
    graph = invited(["ax"], invited={"x": Grant(is_relay_only=True)})
    a, x = members(graph, "ax")
    assert a.ask("x") == PAGE
    assert x.ask("a", within=questions.TIMEOUT + 1) is Reason.UNANSWERED
    assert not +a.questions.taken


def test_the_rules_say_who_may_ask():
    graph = invited(["ab", "bz"])
    a, b, z = members(graph, "abz")
    rules = [
        Rule(("a",), ("*",), ("*",), (Service.STATUS,), ()),
        Rule(("b",), ("*",), ("*",), (Service.HOST, Service.APPS, Service.INBOX), ()),
    ]
    graph.tell("a", graph.owner.state(RULES, b"", pack_rules(rules)))
    graph.run(1)
    assert (a.ask("z"), b.ask("z"), z.ask("a")) == (PAGE, Reason.FORBIDDEN, Reason.FORBIDDEN)
    assert logged(z.host, "do not let b reach the status of this node")


def test_one_that_asks_without_pause_is_held_to_its_share_and_others_are_still_answered():
    graph = invited(["az", "bz"], invited=False)
    a, b, z = members(graph, "abz")
    z.page, asked = b"short", []
    for _ in range(100):
        asked.append(a.start_asking("z"))
        graph.run(0.05)
    assert b.ask("z") == b"short"
    graph.run(1)
    assert {answer for (answer,) in asked} == {b"short", Reason.FULL}
    assert asked.count([b"short"]) <= (5 + questions.MOST_OWED) / questions.ANSWER_SECONDS + 1


@pytest.mark.parametrize("checker", ["asker", "answerer"])
def test_an_answer_past_the_limit_is_broken_off(monkeypatch, checker):
    graph = invited(["az"], invited=False)
    a, z = members(graph, "az")

    def answer_unchecked(respond):
        Member._answer(z, respond)
        graph.at(graph.now, lambda: monkeypatch.setattr(questions, "MAX_ANSWER_BYTES", 4000))

    if checker == "asker":
        z.questions.answer_with(b"page", answer_unchecked)
    else:
        z.page = bytes(questions.MAX_ANSWER_BYTES + 1)
    assert a.ask("z") is Reason.RESET


@pytest.mark.parametrize("change", ["death", "reload"])
def test_a_question_ends_when_either_member_leaves_the_map(change):
    graph = invited(["az"], invited=False)
    a, z = members(graph, "az")
    z.page = None
    answers = a.start_asking("z")
    graph.run(1)
    if change == "death":
        z.host.kill()
    else:
        a.host.reconfigure(replace(a.host.config, routing="kernel"))
    graph.run(8)
    assert answers == [Reason.UNREACHABLE]
