"""Metrics and the commands that show a node, against one running chain."""

import json
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bncd.daemon.status.figures.mesh import CHANNEL
from tests.daemon.harness import HOST, PATIENCE, Bench, bncd, check_logs, eventually, free_port

DOCS = Path(__file__).parents[2] / "docs"
AWKWARD_NAME = '<img src=x id=bad>[red]"\\é'


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with Bench(tmp_path_factory.mktemp("chain")) as bench:
        path, nodes = bench.running_chain(hops=2, loss=0.2, tunnel=AWKWARD_NAME)
        eventually(lambda: path.carries(100) or sum(nodes[2].status["tunnels"][0]["batches_by_rank"]))
        eventually(lambda: path.carries(100) or nodes[2].status["links"][0]["in"]["packets"] > 300)
        eventually(lambda: "bncd_hop_loss_ratio{" in nodes[0].get("/metrics"))
        yield nodes
    check_logs(bench)


def families(node):
    return list(text_string_to_metric_families(node.get("/metrics")))


def value(node, name, **labels):
    samples = [sample for family in families(node) for sample in family.samples]
    (match,) = [one.value for one in samples if one.name == name and labels.items() <= one.labels.items()]
    return match


def test_the_docs_list_each_metric_with_its_type_labels_and_reasons(nodes):
    page = (DOCS / "watching.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| (counter|gauge|histogram|summary) \|(.*?)\|", page, re.MULTILINE)
    documented = {name: (kind, set(re.findall(r"`(\w+)`", labels))) for name, kind, labels in rows}

    served, reasons = {}, set()
    for family in families(nodes[0]):
        name = family.name + "_total" * (family.type == "counter")
        served[name] = family.type, {label for sample in family.samples for label in sample.labels} - {"le"}
        reasons |= {sample.labels["reason"] for sample in family.samples if "reason" in sample.labels}
    for figure in (each for each in CHANNEL if each.label):  # only a member with a radio has samples of these
        served[figure.metric][1].add(figure.label)
    assert served == documented
    assert reasons <= set(re.findall(r"^\| `(\w+)` \|", page.partition("## Reasons")[2], re.MULTILINE))


def test_the_metrics_tell_what_happened(nodes):
    source, relay, destination = nodes
    assert value(destination, "bncd_datagrams_delivered_total", tunnel=AWKWARD_NAME) >= 200
    assert value(source, "bncd_datagrams_accepted_total") >= value(
        destination, "bncd_datagrams_delivered_total"
    )
    assert 0.05 < value(destination, "bncd_link_loss_ratio", peer="caller-1", direction="in") < 0.4
    assert value(source, "bncd_link_up", peer=f"{HOST}:{source.wire.port}") == 1
    onward = f"{HOST}:{relay.wire.port}"
    assert value(relay, "bncd_tunnel_info", role="relay", next=onward) == 1
    assert value(relay, "bncd_link_data_packets_total", peer=onward, kind="recoded") > 0
    assert value(destination, "bncd_batch_rank_sum") > 0
    assert value(source, "bncd_path_hops") == 2


@pytest.mark.slow
def test_a_link_says_what_limits_it(bench):
    path, (source, destination) = bench.chain()
    source.flags["rate"] = "200kbit"
    bench.start(source, destination)
    path.flows()
    assert value(destination, "bncd_link_rate_limit_bytes_per_second") == 10e9 / 8

    def is_capped():
        for _ in range(5):
            path.send(bytes(1000))
        return value(source, "bncd_link_limit", limit="cap") == 1

    eventually(is_capped, "the cap to limit the link")
    (limits,) = [family.samples for family in families(source) if family.name == "bncd_link_limit"]
    assert sorted(sample.value for sample in limits) == [0, 0, 0, 0, 0, 1]
    eventually(
        lambda: (
            is_capped()
            and "limited by its cap" in bncd("status", "--metrics", source.flags["metrics"]).stdout
        )
    )


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
def test_promtool_only_mistakes_the_parameter_b_for_a_unit(nodes):
    command = ["promtool", "check", "metrics"]
    check = subprocess.run(command, input=nodes[0].get("/metrics"), capture_output=True, text=True)
    assert check.stdout + check.stderr == "bncd_link_ge_b metric names should not contain abbreviated units\n"


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (b"GET /healthz?probe=1 HTTP/1.0\r\n\r\n", b"200"),
        (b"HEAD /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n", b"200"),
        (b"GET /../key HTTP/1.1\r\nHost: localhost\r\n\r\n", b"404"),
        (b"POST /status HTTP/1.1\r\nHost: localhost\r\n\r\n", b"405"),
        (b"\x16\x03\x01 not HTTP\r\n\r\n", b"400"),
        (b"GET /" + b"a" * 17_000, b"431"),
    ],
    ids=lambda part: part[:12].decode(),
)
def test_http_answers(nodes, request_bytes, status):
    with socket.create_connection((HOST, nodes[0].http_port), PATIENCE) as client:
        client.sendall(request_bytes)
        answer = b"".join(iter(lambda: client.recv(65_536), b""))
    assert answer.split()[1] == status
    assert answer.endswith(b"\r\n\r\n") == request_bytes.startswith(b"HEAD")


def test_status_shows_names_as_text(nodes):
    shown = bncd("status", "--metrics", nodes[0].flags["metrics"])
    assert shown.returncode == 0
    assert f"{AWKWARD_NAME}: reported path of 2" in shown.stdout
    assert "source" in shown.stdout
    verbose = bncd("status", "--verbose", "--metrics", nodes[0].flags["metrics"]).stdout
    for detail in "Burst", "last batches sent", ": M ":
        assert (detail in shown.stdout, detail in verbose) == (False, True)


@pytest.mark.parametrize("style", [[], ["--json"]])
def test_status_watches_until_it_is_interrupted(nodes, style):
    command = [
        sys.executable,
        "-m",
        "bncd",
        "status",
        "--watch",
        "--metrics",
        nodes[1].flags["metrics"],
        *style,
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watcher:
        frames = (line for line in watcher.stdout if line.startswith(("{", "bncd ")))
        first, second = next(frames), next(frames)
        watcher.send_signal(signal.SIGINT)
        watcher.communicate(timeout=PATIENCE)
    assert watcher.returncode == 0
    if style:
        assert json.loads(second)["uptime_seconds"] > json.loads(first)["uptime_seconds"]


def test_status_with_no_node():
    shown = bncd("status", "--metrics", f"{HOST}:{free_port()}")
    assert (shown.returncode, shown.stdout, shown.stderr.count("\n")) == (1, "", 1)
    assert "no node answers" in shown.stderr


def test_path_shows_each_hop_and_knows_its_tunnels(nodes):
    eventually(lambda: not any(hop["early"] for hop in nodes[0].tunnel(AWKWARD_NAME)["traces"][0]["hops"]))
    shown = bncd("path", AWKWARD_NAME, "--metrics", nodes[0].flags["metrics"])
    assert shown.stdout.startswith(f"{AWKWARD_NAME}: ")
    assert re.findall(r"(?m)^ +(\d) .*%.* m?s", shown.stdout) == ["1", "2"]
    assert shown.stdout.count("<- worst") == 1
    unknown = bncd("path", "other", "--metrics", nodes[0].flags["metrics"])
    assert (unknown.returncode, unknown.stdout) == (2, "")
    assert AWKWARD_NAME in unknown.stderr


@pytest.mark.slow
def test_a_members_status_names_the_others(bench):
    east = bench.node(name="east")
    bench.start(east, bench.node(name="west", peer=east.address))
    eventually(lambda: east.status["mesh"]["member_count"] == 2)
    shown = bncd("status", "--metrics", east.flags["metrics"])
    assert "Mesh: east (this node), west (1 hop)" in shown.stdout
