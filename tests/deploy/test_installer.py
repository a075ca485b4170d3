"""The installer's decisions, in a folder that stands for the machine. tools/deploy has the real systemd."""

import json
import os
import pty
import re
import shutil
import signal
import subprocess
import tomllib

import pytest

from tests.daemon.harness import eventually
from tests.deploy.support import DEPLOY, PATH, run

# A release is a script. Files beside it say how it behaves: `refuses` holds a word that its settings
# may not have, `fails` and `crashes` are flags, and `links` is its status.
RELEASE = """#!/bin/bash
cd "$(dirname "$0")"
case $1 in
keygen) echo "bncd-key-1-$(cat name)" ;;
check) [[ $2 != --key-file ]] || exec bncd "$@"; ! grep -qsFf refuses "$3" ;;
status) cat links ;;
--version) cat name ;;
esac
"""
STAND_INS = {
    "systemctl": """cd "$ROOT"; bin=opt/bncd/current/bin
case $1 in
start) ! grep -qsFf jammed "etc/systemd/system/$2" && grep -o 'join .*' "etc/systemd/system/$2" >"$2" ;;
disable) rm -f "$4" ;;
restart) echo 0 >pid; [[ ! -e $bin/fails ]] && $bin/bncd check - "$ROOT/etc/bncd/bncd.toml" || exit 1
    echo $$ >pid; cat $bin/name >>started ;;
show) if [[ -e $bin/crashes ]]; then echo $$; else cat pid; fi ;;
is-active) [[ $(cat pid) != 0 ]] ;;
esac""",
    "python3": 'PATH=${PATH#*:} exec python3 -S "$@"',
    "iw": 'cat "$ROOT/$2"',
    "uname": 'cat "$ROOT/hostname"',
    "runuser": 'shift 3; exec "$@"',
    "sleep": "PATH=${PATH#*:} exec sleep 0.1",
    **dict.fromkeys(["groupadd", "id", "logger", "sync"], ""),
    "getent": "exit 2",
}
ROOF = {"peer": "roof", "address": "192.0.2.1:4256", "up": True}
CALLER = {"peer": "caller-1", "address": "[2001:db8::2]:4256", "up": True}


class Machine:
    def __init__(self, root):
        self.root = root
        for folder in (
            "run/systemd/system",
            "etc/systemd/system",
            "usr/local/bin",
            "proc/sys/net/core",
            "bin",
        ):
            (root / folder).mkdir(parents=True)
        for way in "rw":
            (root / f"proc/sys/net/core/{way}mem_max").write_text("212992")
        for name, script in STAND_INS.items():
            self.write(f"bin/{name}", f"#!/bin/bash\n{script}").chmod(0o755)
        self.write("hostname", "shed\n")
        for folder in ("pi", "deb"):
            shutil.copytree(DEPLOY / folder, root / folder)
        for name in ("pi/install.sh", "pi/purge.sh", "deb/postinst", "deb/prerm"):
            text = (root / name).read_text()
            text = re.sub(r"(?<![\w}])/(opt|etc(?!/hosts)|run|usr/local|var|proc|sys)/", rf"{root}/\1/", text)
            self.write(name, re.sub(r" -[og] bncd", "", text).replace("EUID == 0", "1"))
        self.script = root / "bin/bncd-setup"
        self.script.symlink_to(root / "pi/install.sh")
        self.variables = {"PATH": f"{root}/bin:{PATH}", "ROOT": str(root)}

    def write(self, name, text):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_text(text)
        return self.root / name

    def unpack(self, name, links=(ROOF, CALLER), **behaviour):
        """Replaces the package's release, as dpkg does."""
        shutil.rmtree(self.root / "pi/release", ignore_errors=True)
        self.write("pi/release/package", name)
        self.write("pi/release/bin/bncd", RELEASE).chmod(0o755)
        for file, text in {"name": name, "links": json.dumps({"links": links}), **behaviour}.items():
            self.write(f"pi/release/bin/{file}", text + "\n")
        return self

    def dpkg_runs(self, script, action, status=0):
        return run(self.root / script, action, status=status, **self.variables)

    def radio(self, name, abilities, is_connected=False):
        self.write(f"sys/class/net/{name}/phy80211/name", f"phy-{name}")
        self.write(f"sys/class/net/{name}/carrier", f"{is_connected:d}\n")
        self.write(f"phy-{name}", abilities)

    @property
    def joined(self):
        """What the radios' running units were started with."""
        return sorted(path.read_text().strip() for path in self.root.glob("bncd-wifi-*.service"))

    def install(self, *options, wait=0, status=0):
        return run(self.script, "--wait", str(wait), *options, status=status, **self.variables)

    @property
    def state(self):
        """The release that was started last, every file in /etc, and the number of releases."""
        assert (self.root / "pid").read_text() != "0\n"
        files = {path.name: path.read_text() for path in (self.root / "etc").rglob("*") if path.is_file()}
        releases = len(list(self.root.glob("opt/bncd/release.*")))
        return {"running": (self.root / "started").read_text().split()[-1], "releases": releases} | files


@pytest.fixture
def machine(tmp_path):
    machine = Machine(tmp_path)
    machine.unpack("old", refuses="novel").install("--settings", machine.write("s", "# plain"))
    return machine


def test_a_rollback_brings_back_the_release_with_all_but_its_key_and_can_be_undone(machine):
    assert "no previous release" in machine.install("--rollback", status=1)
    old = machine.state
    machine.write("pi/bncd.service", "a new unit")
    changes = "--settings", machine.write("s", "# novel"), "--key", machine.write("k", "new key"), "--tun"
    machine.unpack("new").install(*changes)
    machine.write("etc/bncd/bncd.toml", "# novel, and edited")
    new = machine.state
    assert (new["running"], new["key"], "tun.conf" in new) == ("new", "new key", True)
    machine.install("--rollback")
    assert machine.state == old | {"releases": 2, "key": "new key"}
    machine.install("--rollback")
    assert machine.state == new
    machine.unpack("newer").install()
    assert machine.state == new | {"running": "newer"}
    assert (machine.root / "opt/bncd/previous/bin/name").read_text() == "new\n"


@pytest.mark.parametrize(
    ("behaviour", "status", "said"),
    [
        ({"refuses": "plain"}, 2, "were refused"),
        ({"fails": ""}, 1, "did not start(.|\n)*went back"),
        ({"crashes": ""}, 1, "stopped again(.|\n)*went back"),
        ({"links": [ROOF | {"up": False}, CALLER]}, 1, r"missing: roof\)(.|\n)*went back"),
        ({"links": [ROOF]}, 1, r"missing: \[2001:db8::2\]"),
    ],
)
@pytest.mark.many_cases
def test_an_upgrade_that_fails_leaves_all_as_it_was(machine, behaviour, status, said):
    before = machine.state
    machine.write("pi/bncd.service", "a new unit")
    assert re.search(said, machine.unpack("new", **behaviour).install("--tun", wait=1, status=status))
    assert machine.state == before


def test_a_link_is_known_again_by_its_name_or_its_host(machine):
    links = [
        ROOF | {"address": "192.0.2.9:4256"},
        CALLER | {"peer": "caller-2", "address": "[2001:db8::2]:9"},
    ]
    machine.unpack("new", links).install(wait=1)
    assert machine.state["running"] == "new"


def test_with_new_settings_one_link_is_enough(machine):
    settings = "--settings", machine.write("s", "# other neighbours")
    machine.unpack("cut-off", []).install(*settings, wait=1, status=1)
    machine.unpack("new", [ROOF | {"peer": "x", "address": "192.0.2.9:1"}]).install(*settings, wait=1)
    assert machine.state["running"] == "new"


def test_settings_that_were_edited_for_the_new_release_do_not_block_the_way_back(machine):
    before = machine.state
    machine.write("etc/bncd/bncd.toml", "# novel")
    machine.unpack("new", fails="").install(status=1)
    assert machine.state == before


def test_it_goes_back_although_its_terminal_is_gone_and_when_interrupted(machine):
    before = machine.state
    command = [machine.unpack("new", []).script]
    with subprocess.Popen(command, env=os.environ | machine.variables, stderr=subprocess.PIPE) as installer:
        eventually(lambda: "new" in (machine.root / "started").read_text())
        assert "another bncd-setup" in machine.install("--rollback", status=1)
        installer.stderr.close()
        installer.send_signal(signal.SIGHUP)
        with pytest.raises(subprocess.TimeoutExpired):
            installer.wait(0.3)
        machine.write("opt/bncd/current/bin/crashes", "")
        installer.terminate()
    assert (installer.returncode, machine.state) == (1, before)


def test_apt_upgrades_a_running_node_and_fails_only_once_if_that_goes_back(machine):
    before = machine.state
    assert "went back" in machine.unpack("bad", fails="").dpkg_runs("deb/postinst", "configure", status=1)
    starts = (machine.root / "started").read_text()
    assert "To try again" in machine.dpkg_runs("deb/postinst", "configure")
    assert (machine.state, (machine.root / "started").read_text()) == (before, starts)
    machine.dpkg_runs("deb/prerm", "upgrade")
    assert "went back" in machine.unpack("worse", crashes="").dpkg_runs("deb/postinst", "configure", status=1)


def test_apt_leaves_alone_a_node_that_is_stopped_or_did_not_come_from_it(machine):
    before = machine.unpack("new").state
    machine.write("pid", "0\n")
    assert "is stopped" in machine.dpkg_runs("deb/postinst", "configure")
    machine.write("pid", "1\n")
    (machine.root / "opt/bncd/current/package").unlink()
    assert "--revert-after" in machine.dpkg_runs("deb/postinst", "configure")
    machine.dpkg_runs("deb/prerm", "remove")
    machine.dpkg_runs("pi/purge.sh", "purge")
    assert machine.state == before


def test_removing_the_package_keeps_the_key_and_purging_it_leaves_nothing(machine):
    machine.dpkg_runs("deb/prerm", "remove")
    machine.dpkg_runs("pi/purge.sh", "remove")
    assert (machine.root / "etc/bncd/key").exists()
    assert not (machine.root / "opt/bncd").exists()
    machine.dpkg_runs("pi/purge.sh", "purge")
    assert not [path for folder in ("etc", "usr", "var") for path in (machine.root / folder).rglob("*bncd*")]


def test_the_service_may_write_the_hosts_file_only_while_its_settings_ask_for_that(machine):
    machine.install("--peer", "vps.example,192.0.2.1", "--tun-address", "10.9.0.7/24")
    settings = tomllib.loads(machine.state["bncd.toml"])
    assert (settings["peer"], settings["hosts_file"]) == (["vps.example", "192.0.2.1"], "/etc/hosts")
    assert "hosts.conf" in machine.state
    machine.install("--settings", machine.write("s", 'key_file = "key"'))
    assert "hosts.conf" not in machine.state
    machine.install("--rollback")
    assert "hosts.conf" in machine.state


def test_one_line_makes_a_mesh_node(machine):
    machine.unpack("new").install("--discover", "wlan0,eth0", "--tun-address", "10.9.0.7/24")
    settings = tomllib.loads(machine.state["bncd.toml"])
    assert (settings["name"], settings["discover"]) == ("auto", ["wlan0", "eth0"])
    assert "tun.conf" in machine.state
    machine.write("etc/bncd/key", run("bncd", "keygen"))
    assert "10.9.0.7/24" in run("bncd", "check", "--config", machine.root / "etc/bncd/bncd.toml")


@pytest.mark.parametrize("only_relays", [False, True])
def test_an_invitation_needs_nothing_beside_it(tmp_path, only_relays):
    machine = Machine(tmp_path)
    farm, key = machine.root / "farm", machine.root / "roof.key"
    run("bncd", "mesh", "init", farm)
    run("bncd", "mesh", "invite", farm, "roof", "--out", key, *["--relay-only"] * only_relays)
    machine.write("hostname", "raspberrypi\n")
    machine.unpack("new").install("--key", key)
    said = run("bncd", "check", "--config", machine.root / "etc/bncd/bncd.toml")
    assert "an invited member named roof" in said
    assert ("bncd0 10.9.0.1/24" in said) == ("tun.conf" in machine.state) == (not only_relays)
    assert ("hosts.conf" in machine.state) == (not only_relays)


OWN_KEYS = 'key_file = "key"\n[peers.van]\nkey_file = "van.key"\n[tunnels.t]\ntunnel_key_file = "t.key"\n'


def test_a_rollback_leaves_every_key_and_no_copy_of_a_retired_one(machine):
    for name in ("key", "van.key", "t.key", "removed.key"):
        machine.write(f"etc/bncd/{name}", "stolen")
    machine.write("etc/bncd/bncd.toml", OWN_KEYS)
    machine.write("opt/bncd/current/kept/etc/key", "stolen")  # as an earlier installer has left it
    machine.unpack("new").install()
    (machine.root / "etc/bncd/removed.key").unlink()
    for name in ("key", "van.key", "t.key"):
        machine.write(f"etc/bncd/{name}", "fresh")
    machine.write("etc/bncd/bncd.toml", OWN_KEYS.replace('"key"', f'"{machine.root}/etc/bncd/key"'))
    machine.install("--rollback")
    assert (machine.state["running"], machine.state["bncd.toml"]) == ("old", OWN_KEYS)
    assert not [path for path in machine.root.rglob("*") if path.is_file() and b"stolen" in path.read_bytes()]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (OWN_KEYS, OWN_KEYS.replace('"key"', '"/srv/next.key"')),
        (OWN_KEYS, OWN_KEYS.replace("t.key", "next.key")),
        (OWN_KEYS, 'key_file = "key"\n[tunnels.t]\ntunnel_key_file = "t.key"\n'),
        ('key_file = "key"', 'key_file = "key"\ntunnel_key_file = "t.key"'),
        ("insecure = true", 'key_file = "key"'),
    ],
    ids=["link key", "tunnel key", "peer removed", "tunnel key added", "first key"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.many_cases
def test_settings_that_name_other_keys_do_not_come_back(machine, before, after, encoding):
    settings = machine.root / "etc/bncd/bncd.toml"
    settings.write_text(before, encoding)
    machine.unpack("new").install()
    settings.write_text(after + "\n# novel")
    assert "refuses the present settings" in machine.install("--rollback", status=2)
    assert machine.state["running"] == "new"
    settings.write_text(after)
    assert "the present settings stay" in machine.install("--rollback")
    assert (machine.state["running"], machine.state["bncd.toml"]) == ("old", after)


def test_a_rollback_mends_settings_that_cannot_be_read(machine):
    machine.unpack("new", refuses="broken").install()
    machine.write("etc/bncd/bncd.toml", "[broken")
    machine.install("--rollback")
    assert machine.state["bncd.toml"] == "# plain"


def test_a_key_that_a_node_has_run_with_stays_although_the_upgrade_fails(machine):
    before, key = machine.state, ("--key", machine.write("k", "bncd-key-1-fresh"))
    machine.unpack("refusing", refuses="plain").install(*key, status=2)
    assert machine.state == before
    machine.unpack("failing", fails="").install(*key, status=1)
    assert machine.state == before | {"key": "bncd-key-1-fresh"}


def test_keys_that_may_cut_the_node_off_need_consent(machine):
    before = machine.unpack("new").state
    for change in (
        ("--key", machine.write("k", "bncd-key-1-b")),
        ("--settings", machine.write("s", OWN_KEYS)),
    ):
        assert "give --wait 0" in machine.install(*change, wait=1, status=2)
        assert machine.state == before
    machine.install("--key", machine.write("k", "bncd-key-1-b\n" + before["key"]), wait=1)


def test_the_name_of_every_new_pi_is_refused_however_it_comes(machine):
    before = machine.unpack("new").state

    def is_refused(*options):
        return "called raspberrypi" in machine.install(*options, status=2) and machine.state == before

    assert is_refused("--discover", "wlan0", "--name", "raspberrypi")
    assert is_refused("--settings", machine.write("s", "\ufeff  name = 'RaspberryPi'\r\n"))
    machine.write("hostname", "raspberrypi.lan\n")
    assert is_refused("--discover", "wlan0")
    assert is_refused("--discover", "wlan0", "--name", "auto")
    assert is_refused("--settings", machine.write("s", 'name = "auto"'))
    machine.install()  # a node that is no member has no name
    machine.install("--discover", "wlan0", "--name", "shed")
    machine.write("etc/bncd/bncd.toml", 'name = "auto"')
    assert "called raspberrypi" in machine.install(status=2)


def test_an_upgrade_that_cuts_the_links_stays_until_its_timer_takes_it_back(machine):
    old = machine.state
    machine.unpack("new", links=()).install("--revert-after", "600", wait=1)
    assert machine.state["running"] == "new"
    assert "OnActiveSec=600" in machine.state["bncd-revert.timer"]
    assert "not final" in machine.unpack("newer").install(status=1)
    [command] = re.findall("ExecStart=(.*)", machine.state["bncd-revert.service"])
    run(*command.split(), **machine.variables)
    assert machine.state == old | {"releases": 2}
    assert "no upgrade awaits" in machine.install("--keep", status=1)


def test_keep_makes_such_an_upgrade_final_and_one_that_fails_leaves_no_timer(machine):
    old = machine.state
    machine.unpack("bad", fails="").install("--revert-after", "600", status=1)
    assert machine.state == old
    machine.unpack("new", links=()).install("--revert-after", "600")
    machine.install("--keep")
    assert machine.state == old | {"running": "new", "releases": 2}


# What `iw phy` says, in short. The adapter's frequencies are in the form of a later iw.
BUILT_IN = """\t\t * IBSS
\t\t\t* 2437 MHz [6] (20.0 dBm)
\t\t\t* 2462 MHz [11] (20.0 dBm)
\t\t\t* 2484 MHz [14] (disabled)
\t\t\t* 5260 MHz [52] (20.0 dBm) (no IR, radar detection)
"""
ADAPTER = "\t\t * mesh point\n\t\t\t* 2437.0 MHz [6] (20.0 dBm)\n\t\t\t* 5180.0 MHz [36] (23.0 dBm)\n"


def test_radios_are_set_up_outlast_other_changes_and_go_with_the_program(machine):
    machine.radio("wlan0", BUILT_IN)
    machine.radio("wlan1", ADAPTER)
    machine.unpack("new").install("--discover", "eth0,wlan0", "--wifi", "adhoc")
    assert "nothing to change" in machine.install("--wifi", "adhoc")
    machine.install("--wifi", "wlan1=802.11s,36")
    assert machine.state["running"] == "new"
    machine.unpack("newer").install()
    machine.install("--rollback")
    assert machine.joined == ["join wlan0 adhoc 2437", "join wlan1 802.11s 5180"]
    machine.install("--wifi", "wlan0=off")
    assert machine.joined == ["join wlan1 802.11s 5180"]
    machine.install("--uninstall")
    assert not list(machine.root.rglob("bncd-wifi*"))


def test_a_radio_that_is_in_use_is_not_disconnected_without_consent(machine):
    machine.radio("wlan0", BUILT_IN, is_connected=True)
    before, line = machine.unpack("new").state, ("--discover", "wlan0", "--wifi", "adhoc")
    assert "cuts off whoever is logged in" in machine.install(*line, status=2)
    assert machine.state == before
    keyboard, terminal = pty.openpty()
    for answer, status in (b"\n", 2), (b"y\n", 0):
        assert not machine.joined
        os.write(keyboard, answer)
        command = [machine.script, "--wait", "0", *line]
        assert subprocess.call(command, stdin=terminal, env=os.environ | machine.variables) == status
    os.close(keyboard), os.close(terminal)
    machine.install(*line)  # the radio stays where it is
    for change in ["--wifi", "adhoc,11"], ["--wifi", "off"], ["--uninstall"]:
        assert "give --yes" in machine.install(*change, status=2)
    assert machine.joined == ["join wlan0 adhoc 2437"]
    machine.install("--wifi", "adhoc,11", "--yes")
    assert machine.joined == ["join wlan0 adhoc 2462"]


def test_a_radio_that_cannot_join_is_left_as_it_was(machine):
    machine.radio("wlan0", BUILT_IN)
    machine.write("jammed", "2462")
    for joined in [], ["join wlan0 adhoc 2437"]:
        before = machine.state
        assert "could not join" in machine.install("--wifi", "adhoc,11", status=1)
        assert (machine.state, machine.joined) == (before, joined)
        machine.install("--wifi", "adhoc")


def test_what_a_radio_cannot_do_is_refused_before_anything_changes(machine):
    machine.radio("wlan0", BUILT_IN)
    machine.radio("wlan1", ADAPTER)
    before = machine.unpack("new").state
    for wish, reason in {
        "mesh": "takes adhoc, 802.11s or off",
        "adhoc": "say which of wlan0 wlan1",
        "eth0=adhoc": "not a radio",
        "wlan0=802.11s": "has no 802.11s",
        "wlan1=adhoc": "has no ad hoc mode",
        "wlan0=adhoc,1": "has no channel 1",
        "wlan0=adhoc,14": "may not start a network",
        "wlan0=adhoc,52": "may not start a network",
        "wlan0=off": "not set up",
    }.items():
        assert reason in machine.install("--wifi", wish, status=2)
    machine.write("sys/class/net/wlan0/phy80211/rfkill0/soft", "1\n")
    assert "Wi-Fi country" in machine.install("--wifi", "wlan0=adhoc", status=1)
    assert machine.state == before
