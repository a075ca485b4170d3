"""The map on the pages of real members, in a real browser."""

import contextlib
import json
import shutil
import time

import pytest

from tests.daemon.harness import HOST, eventually
from tests.daemon.status.browser import Browser
from tests.daemon.status.test_outage import PHONE, ask, feeding

FAR = "the-trough-at-the-far-end-of-the-north-paddock"
RELAYS = {"barn", "silo"}


def drawn_in_use(browser):
    lines = browser.evaluate("[...document.querySelectorAll('#map .route')].map((line) => line.dataset.ends)")
    return {frozenset(json.loads(ends)) for ends in lines}


def links_by(relay):
    return {frozenset(("gate", relay)), frozenset((relay, FAR))}


def relay_of_the_data(nodes):
    """The one that sends data packets, by its own counters, once the other sends none."""

    def sent():
        links = {name: nodes[name].status["links"] for name in RELAYS if nodes[name].process}
        return {name: sum(link["data_packets"]["forwarded"] for link in each) for name, each in links.items()}

    def only_one():
        before = sent()
        time.sleep(0.5)
        busy = [name for name, packets in sent().items() if packets > before[name]]
        return len(busy) == 1 and busy[0]

    return eventually(only_one, "one relay to carry the data")


def place_of(browser, name):
    dots = "[...document.querySelectorAll('#map .member')]"
    dot = f"{dots}.find((dot) => dot.firstChild.textContent == {name!r})"
    return browser.evaluate(f"['cx', 'cy'].map((axis) => {dot}.querySelector('circle').getAttribute(axis))")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.slow
def test_the_map_draws_in_use_where_the_packets_go_and_keeps_a_member_that_has_gone(bench):
    browser = bench.enter_context(contextlib.closing(Browser(bench.folder / "browser")))
    path, nodes = bench.path(), {name: bench.node(name=name) for name in sorted(RELAYS)}
    peers = ",".join(node.address for node in nodes.values())
    nodes["gate"] = bench.node(name="gate", peer=peers, to=FAR, paths=1, app_listen=f"{HOST}:{path.entrance}")
    nodes[FAR] = bench.node(name=FAR, peer=peers, app_target=path.server.address)
    bench.start(*nodes.values())
    path.flows()

    def all_draw_the_route():
        busy = relay_of_the_data(nodes)
        for name in *RELAYS, "gate", FAR:
            browser.open(nodes[name].http_port, PHONE)
            browser.shows("#host", name)
            if drawn_in_use(browser) != (set() if name in RELAYS - {busy} else links_by(busy)):
                return None
        return "4 members in reach" in browser.text("#mesh-note") and busy

    with feeding(path):
        busy = eventually(all_draw_the_route, "each page to draw the route")
        assert "No link is known to be weak" in browser.text("#mesh-note")
        assert set(browser.text("#links h3").split(",")) == RELAYS
        boxes = "[...document.querySelectorAll('#map text')].map((text) => text.getBoundingClientRect())"
        assert browser.evaluate(f"{boxes}.every(({{ left, right }}) => left >= 0 && right <= {PHONE})")

        place = place_of(browser, busy)
        nodes[busy].kill()
        browser.shows("#problems", f"{busy} is gone. It was last seen")
        assert place_of(browser, busy) == place
        assert browser.evaluate("document.querySelector('#map .gone .since').textContent").endswith("s ago")
        eventually(lambda: drawn_in_use(browser) == links_by(relay_of_the_data(nodes)), "the other route")
    assert f"Gone: {busy}, last seen" in ask(nodes["gate"], "status").stdout
    eventually(lambda: not drawn_in_use(browser), "the route to fall idle")

    browser.evaluate("getSelection().selectAllChildren(document.querySelector('#problems li'))")
    browser.shows("#paused", "Paused")
    assert browser.evaluate("getSelection().toString()").startswith(f"{busy} is gone")

    browser.evaluate("getSelection().removeAllRanges(); scrollTo(0, 1000)")
    nodes[FAR].kill()
    browser.shows("#lost", "has not answered")
    assert (
        0 < browser.evaluate("document.querySelector('#lost').getBoundingClientRect().top / innerHeight") < 1
    )
    assert browser.errors == []
