"""An operator who has only the source watches a live chain break and mend."""

import contextlib
import json
import re
import shutil
import threading

import pytest

from tests.daemon.harness import bncd, eventually
from tests.daemon.status.browser import Browser

AWKWARD_NAME = '<img src=x id=bad>[red]"\\é'
PHONE = 360


@contextlib.contextmanager
def feeding(path):
    stop = threading.Event()

    def feed():
        while not stop.wait(0.05):
            path.send(bytes(500))

    thread = threading.Thread(target=feed)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def ask(node, *arguments):
    return bncd(*arguments, "--metrics", node.flags["metrics"])


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.slow
def test_the_source_shows_where_a_chain_broke_and_later_that_it_did(bench):
    browser = bench.enter_context(contextlib.closing(Browser(bench.folder / "browser")))
    path, (source, _, victim, destination) = bench.running_chain(hops=3, tunnel=AWKWARD_NAME)
    bench.enter_context(feeding(path))
    browser.open(source.http_port)
    browser.shows(".verdict.good .sentence", "Delivering")
    assert ask(source, "status", "--check").returncode == 0

    victim.kill()
    browser.shows(".verdict.bad .sentence", "the path stops at hop 2")
    browser.shows(".verdict.bad .sentence", f"nothing listens at {victim.address}")
    assert re.match(rf"2\s.* → {victim.address} stops here\s+silent for", browser.text(".hops .bad"))
    assert "room for" not in browser.text("main")
    check = ask(source, "status", "--check")
    assert check.returncode == 1
    assert check.stdout.startswith(f"{AWKWARD_NAME}: Not delivering for")
    assert f"> {victim.address} (silent for" in " ".join(ask(source, "status").stdout.split())
    (trace,) = json.loads(ask(source, "path", "--json").stdout)[AWKWARD_NAME]
    assert [hop["state"] for hop in trace["hops"]] == ["up", "silent", "unreached"]
    assert re.search(r'bncd_hop_up\{.*hop="2".*\} 0', source.get("/metrics"))
    source.logs("the path stops at hop 2")
    eventually(lambda: "stops at hop 3" in destination.tunnel(AWKWARD_NAME)["verdict"]["text"])

    bench.start(victim)
    source.logs("Back after")
    browser.open(source.http_port, PHONE, dark=True)
    browser.shows(".verdict.good .outages", "ago. Its cause: the path stops at hop 2")
    assert "An outage of" in ask(source, "status").stdout
    assert "no forward secrecy" not in browser.text("#links")
    browser.shows("#events", "the path stops at hop 2")
    assert browser.text(".verdict h3") == AWKWARD_NAME
    assert browser.evaluate("document.images.length") == 0
    assert browser.evaluate("document.documentElement.scrollWidth") <= PHONE
    assert browser.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(14, 17, 24)"
    assert not re.search("NaN|undefined|null", browser.evaluate("document.querySelector('main').innerHTML"))
    assert "more is offered" not in source.log

    source.kill()
    browser.shows("#lost", "This node has not answered")
    for node in (victim, destination):
        browser.open(node.http_port)
        browser.shows("#links", "caller-1")
        eventually(lambda: browser.evaluate("document.querySelectorAll('.bar, .line').length") > 10)

    one_way = bench.node(next=victim.address, feedback="off")
    bench.start(one_way)
    browser.open(one_way.http_port)
    browser.shows("#links", "no forward secrecy")
    assert browser.errors == []
