"""A mesh of real processes, seen from one member: the list of members, their pages, and who may ask."""

import asyncio
import gzip
import http.client
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import quote

import pytest
from click.testing import CliRunner

from bncd.cli import asking, group
from bncd.daemon.status.compression import compress, expand
from tests.daemon.harness import HOST, PATIENCE, Bench, check_logs, eventually

FAR = "süd/50% [red]?"


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """The last has no HTTP port, and the middle one no tunnel."""
    with Bench(tmp_path_factory.mktemp("mesh")) as bench:
        gate = bench.node(name="gate", tunnel="roof", app_target=bench.app().address)
        far = bench.node(name=FAR, metrics="off")
        roof = bench.node(name="roof", peer=f"{gate.address},{far.address}")
        far.start()
        bench.start(gate, roof)
        eventually(lambda: gate.status["mesh"]["member_count"] == 3)
        yield gate, roof, far
    check_logs(bench)


def run(node, *words):
    return CliRunner().invoke(group, [*words, "--metrics", node.flags["metrics"]])


def request(node, route, method="GET", **headers):
    with closing(http.client.HTTPConnection(HOST, node.http_port, timeout=PATIENCE)) as connection:
        connection.request(
            method, route, headers={key.replace("_", "-"): text for key, text in headers.items()}
        )
        response = connection.getresponse()
        return response.status, response.getheader("Content-Encoding"), response.read()


def test_each_target_gives_its_own_members_metrics(nodes):
    gate = nodes[0]
    targets = json.loads(gate.get("/targets"))
    assert {each["targets"][0] for each in targets} == {f"{HOST}:{gate.http_port}"}
    routes = {each["labels"]["instance"]: quote(each["labels"]["__metrics_path__"]) for each in targets}
    for name, neighbours in {"gate": 1, "roof": 2, FAR: 1}.items():
        text = gate.get(routes[name])
        assert f"bncd_mesh_neighbours {neighbours}.0" in text
        assert ("bncd_tunnel_info{" in text) == (name == "gate")


@pytest.mark.parametrize("route", ["/metrics", "/members/roof/metrics"])
def test_a_scrape_is_compressed_if_the_client_takes_that(nodes, route):
    _, encoding, body = request(nodes[0], route, Accept_Encoding="br, gzip;q=0.5")
    assert encoding == "gzip"
    assert len(gzip.decompress(body)) > 4 * len(body)
    _, encoding, body = request(nodes[0], route, Accept_Encoding="gzip;q=0, identity")
    assert (encoding, body[:6]) == (None, b"# HELP")


def test_many_clients_share_one_question(nodes):
    gate, roof, _ = nodes
    before = roof.status["questions_taken"]["answered"]
    with ThreadPoolExecutor(20) as pool:
        answers = list(pool.map(lambda _: request(gate, "/members/roof/status")[0], range(20)))
    assert answers == [200] * 20
    assert roof.status["questions_taken"]["answered"] - before < 8


def test_status_and_path_take_a_member_and_a_tunnel_wins(nodes):
    gate = nodes[0]
    assert json.loads(run(gate, "status", FAR, "--json").stdout)["mesh"]["name"] == FAR
    assert json.loads(run(gate, "status", "roof", "--json").stdout)["mesh"]["name"] == "gate"
    (trace,) = json.loads(run(gate, "path", FAR, "--json").stdout)[FAR]
    assert [(hop["to"], hop["state"]) for hop in trace["hops"]] == [("roof", "up"), (FAR, "up")]
    assert f"from gate to {FAR}" in run(gate, "path", FAR).stdout
    unknown = run(gate, "status", "gat")
    assert (unknown.exit_code, "did you mean 'gate'?" in unknown.stderr) == (2, True)


@pytest.mark.slow
def test_only_the_own_host_asks_others_unless_a_network_is_named(site):
    gate, laptop = site.host("gate"), site.host("laptop")
    (gate.folder / "bncd.toml").write_text("")
    gate.node("--name=gate --metrics=0.0.0.0:4257 --config=bncd.toml")

    def statuses():
        curl = ["curl", "--noproxy", "*", "-s", "-o", "/dev/null", "-w", "%{http_code}"]
        asked = [
            ("GET", "metrics"),
            ("GET", "targets"),
            ("GET", "members/gate/metrics"),
            ("DELETE", "members/x"),
        ]
        return [laptop.output(*curl, "-X", verb, f"http://{gate.ipv4}:4257/{route}") for verb, route in asked]

    gate.ready()
    assert statuses() == ["200", "403", "403", "403"]
    (gate.folder / "bncd.toml").write_text(f'ask_from = "{laptop.ipv4}"\n')
    assert gate.reload()
    assert statuses() == ["200", "200", "200", "403"]


def test_a_proxy_on_the_own_host_does_not_count_as_that(nodes):
    assert request(nodes[0], "/members/roof/status", X_Forwarded_For="10.0.0.1")[0] == 403


@pytest.mark.slow
def test_a_dead_member_stays_across_a_power_cut_until_it_is_forgotten(nodes):
    gate, _, far = nodes

    def listed():
        return {each["name"]: each for each in json.loads(run(gate, "members", "--json").stdout)}

    before = listed()[FAR]
    assert (before["hops"], before["release"], before["in_reach"]) == (2, gate.status["version"], True)
    assert "is in reach" in run(gate, "members", "--forget", FAR).stderr
    far.kill()
    eventually(lambda: not listed()[FAR]["in_reach"])
    gate.kill()
    gate.start()
    gate.ready()
    assert listed()[FAR]["settings_digest"] == before["settings_digest"]
    assert "gone, about" in next(line for line in run(gate, "members").stdout.splitlines() if FAR in line)
    assert FAR in [each["labels"]["instance"] for each in json.loads(gate.get("/targets"))]
    assert request(gate, f"/members/{quote(FAR)}/metrics")[0] == 503
    assert f"{FAR} is gone; last seen about" in run(gate, "status", FAR).stderr
    assert run(gate, "members", "--forget", FAR).exit_code == 0
    assert sorted(listed()) == ["gate", "roof"]


def test_what_a_member_answers_is_expanded_only_if_it_is_whole_and_within_the_limit():
    text = bytes(range(256)) * 2000
    packed = asyncio.run(compress(text))
    assert asyncio.run(expand(packed, len(text))) == gzip.decompress(packed) == text
    for bad in b"", b"plain", packed[:-1], packed + packed:
        with pytest.raises(ValueError, match="damaged"):
            asyncio.run(expand(bad, len(text)))
    with pytest.raises(ValueError, match="longer"):
        asyncio.run(expand(packed, len(text) - 1))


def test_what_a_member_answers_cannot_steer_the_terminal(monkeypatch):
    status = {"format": 1, "tunnels": [], "links": [], "problems": ["\x1b[2Jall is well"]}
    monkeypatch.setattr(asking, "_request", lambda *_: json.dumps(status).encode())
    assert asking.fetch(None, "shed")["problems"] == ["\ufffd[2Jall is well"]
