"""The members that a node stores, and the digest of its settings."""

import asyncio
import logging
from ipaddress import ip_address, ip_network
from types import SimpleNamespace

import pytest

from bncd.daemon.errors import SettingsError
from bncd.daemon.io import roster_file
from bncd.daemon.io.roster_file import RosterFile, seconds_since
from bncd.daemon.io.state_file import StateFile
from bncd.daemon.settings.keys import write_new_key
from bncd.daemon.settings.loading import load_node
from bncd.protocol.config import Build, Ending, LinkConfig, NodeConfig
from bncd.protocol.status import Sighting

DAY = 86_400
ENDING = Ending((ip_address("10.9.0.7"), ip_address("fd09::7")), (ip_network("192.168.7.0/24"),))
SHED = Sighting("schuppen-süd", {"default": ENDING}, Build("1.2", b"abc"), 2, ("roof",), bytes(32), 400.0)
VERSION_1 = (
    '{"version": 1, "members": [{"name": "van", "tunnels": {"t": {"addresses": ["10.9.0.8"], "offers": []}}, '
    '"release": "0.3.0", "settings": "0a0b0c", "hops": 1, "neighbours": ["gate"], "key": "", '
    '"seconds_ago": 60.0, "date": 8639940.0}]}\n'
)


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A host whose two clocks the test sets."""
    host = SimpleNamespace(uptime=1000.0, date=100.0 * DAY)
    monkeypatch.setattr(roster_file, "clock", lambda: host.uptime)
    monkeypatch.setattr(roster_file, "time", SimpleNamespace(time=lambda: host.date))
    host.folder = StateFile(tmp_path, "seat", is_needed=False)
    host.file = lambda name="gate": RosterFile(host.folder, NodeConfig(LinkConfig(()), name=name))
    yield host
    host.folder.close()


def roster(*sightings):
    return SimpleNamespace(version=1, everyone=lambda _: list(sightings))


def test_a_member_is_stored_whole_and_for_this_node_alone(host):
    host.file().save(roster(SHED))
    assert host.file().read() == [SHED._replace(date=host.date - 600)]
    assert host.file("other").read() == []


def test_time_never_runs_back_on_a_host_with_no_clock_and_the_date_counts_once_it_is_set(host):
    host.file().save(roster(SHED))
    for _ in range(2):
        host.uptime, host.date = 20.0, 20.0
        (seen,) = host.file().read()
        host.uptime += 100
        host.file().save(roster(seen))
    assert seconds_since(seen) == 800
    host.date = 103.0 * DAY
    assert seconds_since(seen) == 3 * DAY + 600


@pytest.mark.parametrize(("flaps", "most"), [(True, 10 + 6 * 3), (False, 3)])
def test_the_card_is_written_seldom(host, monkeypatch, flaps, most):
    writes, file, members = [], host.file(), roster(SHED)
    monkeypatch.setattr(host.folder, "replace", lambda *_: writes.append(host.uptime))

    async def three_hours():
        for _ in range(3 * 360):
            host.uptime += 10
            members.version += flaps
            await file.save_if_due(members)

    asyncio.run(three_hours())
    assert most - 1 <= len(writes) <= most
    assert writes[0] == 1010


def test_the_first_version_is_read(host, tmp_path):
    host.file().save(roster())
    next(tmp_path.glob("members-*")).write_text(VERSION_1)
    (van,) = host.file().read()
    assert (van.name, van.build.release, seconds_since(van)) == ("van", "0.3.0", 60)


@pytest.mark.parametrize(
    "text", ["", "[]", VERSION_1.replace(": 1,", ": 2,", 1), VERSION_1.replace("10.9.0.8", "x")], ids=range(4)
)
def test_a_file_that_cannot_be_read_is_named_and_left_alone(host, tmp_path, caplog, monkeypatch, text):
    monkeypatch.setattr(logging.getLogger("bncd"), "propagate", True)
    host.file().save(roster())
    (path,) = tmp_path.glob("members-*")
    path.write_text(text)
    file = host.file()
    assert file.read() == []
    file.save(roster(SHED))
    assert path.read_text() == text
    assert f"{path.name} in the state_dir is damaged, or from a later release" in caplog.text


def test_the_digest_follows_the_settings_and_nothing_that_is_secret_or_personal(tmp_path):
    def digest(key="one", **flags):
        if not (tmp_path / key).exists():
            write_new_key(tmp_path / key)
        usual = {"key_file": str(tmp_path / key), "name": "a", "tun": "t0", "latency": "2s"}
        return load_node(usual | flags, {}).config.build.settings

    (tmp_path / "bncd.toml").write_text('mtu = 1400\n[tunnels.default]\ntun = "t0"\n')
    alike = digest("two", name="b", tun_address=["10.9.0.2/24"], latency="2000ms")
    assert digest() == alike == digest(config=tmp_path / "bncd.toml")
    changes = {"latency": "3s", "mtu": "1300", "peer": ("10.0.0.1",), "tunnel": "other"}
    assert digest(tun=None) != digest(tun=None, top_ups="off")  # a relay plans by it
    assert len({digest(), *(digest(**{key: value}) for key, value in changes.items())}) == 5


def test_no_tunnel_can_have_the_name_of_the_built_in_one():
    with pytest.raises(SettingsError, match="choose another name"):
        load_node({"insecure": True, "name": "a", "tun": "t0", "tunnel": "(status)"}, {})
