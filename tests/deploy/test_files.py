"""What can be checked of deploy/ without a lab or an installation."""

import json
import re

import pytest

from tests.daemon.harness import Bench
from tests.deploy.support import DEPLOY, REPO, TOOLS, load, needs, run

UNIT = (DEPLOY / "pi/bncd.service").read_text()


@needs("shellcheck")
@pytest.mark.slow
def test_shell_scripts_pass_shellcheck():
    scripts = [
        *DEPLOY.rglob("*.sh"),
        *TOOLS.rglob("*.sh"),
        *DEPLOY.glob("deb/p*"),
        DEPLOY / "lab/lab-node",
        DEPLOY / "lab/shape-link",
    ]
    run("shellcheck", "--external-sources", *scripts)


@needs("systemd-analyze")
@pytest.mark.parametrize("drop_ins", [[], ["tun.conf", "hosts.conf"]], ids=["plain", "member"])
def test_the_unit_is_valid_and_hardened(tmp_path, drop_ins):
    unit = tmp_path / "bncd.service"
    more = "".join((DEPLOY / "pi" / name).read_text() for name in drop_ins)
    unit.write_text(UNIT.replace("/opt/bncd/current/bin/bncd", "/bin/true") + more)
    run("systemd-analyze", "verify", "--recursive-errors=no", unit)
    run("systemd-analyze", "security", "--offline=true", "--threshold=30", unit)


@pytest.mark.parametrize("role", ["source", "relay", "destination"])
def test_example_settings_give_their_role(tmp_path, role):
    run("bncd", "keygen", tmp_path / "key")
    example = (DEPLOY / f"pi/{role}.toml").read_text().replace("# metrics", "metrics")
    settings = tmp_path / "bncd.toml"
    settings.write_text(re.sub("/etc/bncd|/var/lib/bncd/inbox", str(tmp_path), example))
    assert role in run("bncd", "check", "--config", settings).replace(str(tmp_path), "")


@pytest.mark.parametrize(
    "arguments",
    [
        ["--purge"],
        ["--settings"],
        ["--key", "/no/such/file"],
        ["--what"],
        ["--wait", "soon"],
        ["--name", "shed"],
        ["--rollback", "--peer", "vps.example"],
        ["--rollback", "--tun"],
        ["--wifi"],
        ["--rollback", "--wifi", "adhoc"],
    ],
)
def test_the_installer_refuses_bad_usage_in_one_line(arguments):
    assert len(run(DEPLOY / "pi/install.sh", *arguments, status=2).splitlines()) == 1


def test_the_installer_raises_only_a_low_cap_and_keeps_it_through_an_upgrade(tmp_path):
    function = re.search(r"(?ms)^raise_buffer_caps.*?^}", (DEPLOY / "pi/install.sh").read_text())[0]
    script = f"caps={tmp_path}/sysctl.d/bncd.conf\n{function}\nraise_buffer_caps; raise_buffer_caps"
    (tmp_path / "rmem_max").write_text("212992\n")
    (tmp_path / "wmem_max").write_text("16777216\n")
    run("bash", "-euc", script.replace("/proc/sys/net/core", str(tmp_path)))
    assert [int((tmp_path / f"{way}mem_max").read_text()) for way in "rw"] == [4194304, 16777216]
    assert (tmp_path / "sysctl.d/bncd.conf").read_text() == "net.core.rmem_max = 4194304\n"


def test_the_compose_file_is_what_its_writer_writes():
    assert (DEPLOY / "compose.yaml").read_text() == load(DEPLOY / "write-compose.py").compose_file(3)


@pytest.mark.parametrize("hops", [1, 3, 32])
def test_a_compose_chain_has_a_network_a_link_and_publishes_only_to_loopback(hops):
    text = load(DEPLOY / "write-compose.py").compose_file(hops)
    addresses = re.findall(r'ipv4_address: "(.*?)"', text)
    assert len(set(addresses)) == len(addresses) == 2 * hops
    assert sorted(re.findall(r"_ADDRESS: (.*)", text)) == sorted(addresses)
    published = [port for ports in re.findall(r"ports: \[(.*)\]", text) for port in ports.split(", ")]
    assert len(published) > hops
    assert all(port.startswith('"127.0.0.1:') for port in published)


def test_prometheus_keeps_its_data_in_a_named_volume():
    text = (DEPLOY / "compose.yaml").read_text()
    assert "- prometheus:/prometheus\n" in text
    assert "\n  prometheus:\n" in text.partition("\nvolumes:")[2]


@needs("promtool")
def test_alerts_fire_when_they_should():
    cases = REPO / "tests/deploy/alert-cases.yml"
    run("promtool", "test", "rules", cases)
    for alert in re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/alerts.yml").read_text()):
        assert f"alertname: {alert}\n" in cases.read_text()
        assert f"`{alert}`" in (REPO / "docs/watching.md").read_text()


def test_alerts_use_only_metrics_that_exist():
    used = re.findall(r"\bbncd_\w+", (DEPLOY / "prometheus/alerts.yml").read_text())
    documented = set(re.findall(r"`(bncd_\w+)`", (REPO / "docs/watching.md").read_text()))
    assert used
    assert {re.sub("_(sum|count)$", "", name) for name in used} <= documented


def test_the_dashboard_is_what_its_writer_writes(monkeypatch):
    monkeypatch.syspath_prepend(TOOLS)
    written = load(TOOLS / "write_dashboard.py").dashboard()
    assert json.loads((DEPLOY / "grafana/dashboard.json").read_text()) == json.loads(written)


@pytest.mark.parametrize("form", ["{}", ":{}", "*:{}", "0.0.0.0:{}"])
def test_the_health_check_finds_the_node_however_its_address_is_written(tmp_path, form):
    with Bench(tmp_path) as bench:
        node = bench.node(next="127.0.0.1:9")
        node.flags["metrics"] = form.format(node.http_port)
        bench.start(node)
        run(DEPLOY / "healthcheck.sh", BNCD_METRICS=node.flags["metrics"])


def test_the_services_state_is_kept_out_of_the_inbox_in_whichever_order_systemd_lists_them():
    [folders] = re.findall("^StateDirectory=(.*)", UNIT, re.MULTILINE)
    assert folders.split()[0] == min(folders.split()) != "bncd/inbox"
