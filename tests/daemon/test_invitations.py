"""`bncd mesh`, the files that it writes, and the nodes that run from them."""

import codecs
import shutil
import stat
from pathlib import Path

import pytest
from click.testing import CliRunner

from bncd.cli import group, mesh
from bncd.daemon import mesh_folder
from bncd.daemon.errors import SettingsError
from bncd.daemon.io.state_file import StateFile
from bncd.daemon.settings.keys import Kind, Line, new_key, write_private
from bncd.daemon.settings.loading import load_node, load_sender
from tests.daemon.harness import eventually


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command in this process, beside a mesh `farm` with the member `shed`. Returns what it says."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mesh, "forbid_core_dumps", lambda: None)

    def run(line, status=0):
        result = CliRunner().invoke(group, line.split(), standalone_mode=False)
        said = result.exception.format_message() if result.exception else result.output
        assert getattr(result.exception, "exit_code", result.return_value or 0) == status, said
        return said

    run("mesh init farm --network 10.9.0.0/29 --network fd09::/64")
    run("mesh invite farm shed --out shed.key --offer 192.168.7.0/24 --group barn,pumps")
    return run


def load(text=None, **flags):
    if text is not None:
        Path("other").unlink(missing_ok=True)
        write_private(Path("other"), "")
        Path("other").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_node({"key_file": "shed.key" if text is None else "other"} | flags, {})


def addresses(file):
    return [str(each) for each in load(key_file=file, tun="t0").tunnels["default"].tun_address]


def test_an_invitation_gives_the_name_the_addresses_and_the_offers(run):
    setup = load(tun="t0")
    assert (setup.config.name, addresses("shed.key")) == ("shed", ["10.9.0.1/29", "fd09::1/64"])
    assert list(map(str, setup.config.tunnels["default"].ending.offers)) == ["192.168.7.0/24"]
    assert load(tun="t0", name="shed", tun_address="10.9.0.1/29").config.invitation == setup.config.invitation
    assert {stat.S_IMODE(path.stat().st_mode) for path in (Path("shed.key"), *Path("farm").iterdir())} == {
        0o600
    }
    assert setup.config.invitation.private.hex() not in "".join(map(Path.read_text, Path("farm").iterdir()))
    sender = load_sender({"key_file": "shed.key", "to": "gate"}, {}).config
    assert (sender.name, sender.invitation) == ("", setup.config.invitation)


def test_addresses_stay_with_a_name_and_a_revoked_one_is_given_out_last(run):
    run("mesh invite farm gate --address 10.9.0.2")
    assert "ends when this one is first used" in run("mesh invite farm shed --out again")
    assert addresses("again") == addresses("shed.key")
    assert "no member has heard" in run("mesh revoke farm gate --via 127.0.0.1:1 --timeout 1", 1)
    for name in "abcde":
        run(f"mesh invite farm {name}")
    assert [addresses(f"{name}.key")[0] for name in "ae"] == ["10.9.0.3/29", "10.9.0.2/29"]
    assert "every address of 10.9.0.0/29 is taken" in run("mesh invite farm f", 1)
    assert [line.split()[0] for line in run("mesh list farm").splitlines() if "revoked" in line] == ["gate"]
    assert len(load(key_file="a.key").config.invitation.statements) == 1


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("init farm", 1, "farm exists already"),
        ("init new --network 10.9.0.7/24", 2, "write 10.9.0.0/24"),
        ("init new --network 0.0.0.0/0", 2, "cannot hold members"),
        ("init new --network 10.0.0.0/8,10.9.0.0/24", 2, "overlap"),
        ("list . ", 1, "is not a mesh's folder"),
        ("invite farm gate --out shed.key", 1, "shed.key exists already"),
        ("invite farm gate --out no/gate.key", 1, "cannot write no/gate.key"),
        ("invite farm ~owner", 2, "cannot have '~'"),
        ("invite farm gate --address 10.9.0.1", 1, "is the address of shed"),
        ("invite farm gate --address 10.8.0.1", 2, "is outside 10.9.0.0/29"),
        ("invite farm gate --address 10.9.0.7", 2, "no host can have"),
        ("invite farm gate --relay-only --offer 10.1.0.0/16", 2, "goes with neither"),
        ("invite farm gate --offer " + ",".join(f"fd{n:02}::/64" for n in range(60)), 1, "do not fit"),
        ("invite farm gate --public-key shed.key", 2, "but a node's own key"),
        ("revoke farm shedd", 2, "did you mean shed?"),
    ],
)
def test_a_mistake_gets_its_cause_and_invites_nobody(run, line, status, message):
    before = run("mesh list farm")
    assert message in run(f"mesh {line}", status)
    assert run("mesh list farm") == before


def test_a_node_makes_its_own_key_and_has_only_the_public_half_signed(run):
    public = run("keygen --node roof.key").strip()
    own = Path("roof.key").read_text()
    with pytest.raises(SettingsError, match="yet to be signed"):
        load(own)
    run(f"mesh invite farm roof --public-key {public}")
    run(f"mesh invite farm roof --public-key {public} --relay-only --out later")
    first, later = Path("roof.invitation").read_text(), Path("later").read_text()
    assert "bncd-node" not in first
    assert load(own + first, tun="t0").config.name == "roof"
    with pytest.raises(SettingsError, match="lets roof only relay"):
        load(own + later + first, tun="t0")
    assert "that key is roof's" in run(f"mesh invite farm gate --public-key {public}", 1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"name": "gate"}, "--name: the invitation is for shed, and not for gate"),
        (
            {"tun": "t0", "tun_address": "10.9.0.2/29"},
            "--tun-address: the invitation does not allow 10.9.0.2/29",
        ),
        ({"tun": "t0", "offer": "0.0.0.0/0"}, r"--offer: .* \(it allows only 192.168.7.0/24\)"),
        ({"feedback": "off"}, "an invitation needs a way back"),
        ({"mtu": "300"}, "this invitation's handshake needs 4"),
        (
            {"app_target": "127.0.0.1:1", "tunnel_key_file": "shed.key"},
            "not a shared key, but a node's own key",
        ),
    ],
)
def test_a_flag_that_contradicts_the_certificate_is_refused(run, flags, message):
    with pytest.raises(SettingsError, match=message):
        load(**flags)


def test_a_file_reads_alike_however_it_is_saved_and_a_shared_key_keeps_its_place(run):
    text, plain = Path("shed.key").read_text(), load().config
    for saved in (
        text.upper(),
        text.replace("\n", " \r\n").encode("utf-16"),
        codecs.BOM_UTF8 + text.encode(),
    ):
        assert load(saved).config == plain
    shared = new_key() + "\n"
    before, after = (load(each).config.inbound_link.keys for each in (shared + text, text + shared))
    assert (before[1], before) == (plain.invitation.secret, after[::-1])


def test_a_damaged_truncated_or_foreign_file_gets_its_cause_without_its_secrets(run):
    (
        run("mesh init other-farm"),
        run("mesh invite other-farm shed --out foreign"),
        run("mesh invite farm gate"),
    )
    text, gate = Path("shed.key").read_text(), Path("gate.key").read_text()
    _, own, invitation = text.splitlines()
    content = Line.parse(invitation, Kind.INVITATION).content
    files = {
        text[:-10]: "line 3: the line is cut or damaged",
        text[:-11]: "line 3: the line is cut or damaged",
        text.replace(own, own[:20] + own[20:][::-1]): "line 2: the line is cut or damaged",
        own: "no invitation, so it is cut short",
        invitation: "no key of a node's own",
        f"{gate.splitlines()[1]}\n{invitation}": "an invitation for shed, and another node's key",
        text + Path("foreign").read_text(): "invitations to different meshes",
        f"{own}\n{Line(Kind.INVITATION, content.replace(b'shed', b'gate'))}": "was altered",
        text.replace("invitation-1-", "invitation-2-"): "has format 2",
        Path("farm/owner.key").read_text(): "the key of a mesh's owner, which no node needs",
        "-----BEGIN NEBULA X25519 PRIVATE KEY-----": "line 1: this is not a key",
    }
    for damaged, message in files.items():
        with pytest.raises(SettingsError, match=message) as refusal:
            load(damaged)
        assert own[20:40] not in str(refusal.value)


def test_a_ledger_that_is_damaged_or_another_owners_is_refused(run):
    run("mesh init other")
    shutil.copy("farm/ledger", "other/ledger")
    assert "is not of its owner.key" in run("mesh list other", 1)
    Path("farm/ledger").write_text(Path("farm/ledger").read_text()[:-40])
    assert "ledger, line 2: the line is cut" in run("mesh invite farm gate", 1)


def test_statements_outlast_a_restart_a_cut_line_and_the_loss_of_the_other_state(tmp_path):
    def start(mesh=b"farm"):
        file = StateFile(tmp_path, "seat", is_needed=False)
        file.keep_statements_of(mesh)
        file.close()
        return file.state

    assert start().keep(b"first", True)
    [path] = tmp_path.glob("mesh-*")
    path.write_text(path.read_text() + "bncd-statement-1-00")
    start().keep(b"second", False)
    (tmp_path / "state").unlink()
    assert (start().statements, start(b"other").statements) == ([b"first", b"second"], [])


@pytest.mark.slow
def test_real_members_hear_a_revocation_and_an_old_copy_of_the_folder_catches_up(run, bench):
    run("mesh invite farm gate")
    shutil.copytree("farm", "backup")
    run("mesh invite farm shed --out later.key"), run("mesh invite farm away")
    gate = bench.node(key_file=Path("gate.key").absolute())
    via = gate.flags["listen"]
    shed = bench.node(key_file=Path("later.key").absolute(), peer=via)
    bench.start(gate, shed)
    gate.logs("members now: 2")

    said = run(f"mesh revoke backup shed --via {via}")
    assert "Revoked a later key of shed too" in said
    assert "Heard: gate\n" in said
    shed.logs("the other members refuse this node")
    assert "Out of reach, and may not have heard: away" in run(f"mesh revoke farm shed --via {via}")

    gate.kill()
    bench.start(gate)
    gate.logs(
        "since the key of shed is revoked", times=gate.log.count("since the key of shed is revoked") + 1
    )
    eventually(lambda: gate.status["mesh"]["member_count"] == 1)
    shutil.copy("away.key", "gate.key")
    assert not gate.reload()
    gate.logs("invitation has changed, which needs a restart")


def test_rules_from_an_old_copy_of_the_folder_hold_though_its_clock_is_behind(run, bench, monkeypatch):
    shutil.copytree("farm", "backup")
    Path("open.toml").write_text('[[allow]]\nfrom = "*"\nto = "*"\n')
    Path("strict.toml").write_text('[[allow]]\nfrom = "barn"\nto = "pumps"\n')
    shed = bench.node(key_file=Path("shed.key").absolute())
    bench.start(shed)
    via = shed.flags["listen"]
    run(f"mesh rules farm open.toml --via {via}")
    monkeypatch.setattr(mesh_folder, "LATEST_TIME", 1)
    run(f"mesh rules backup strict.toml --via {via}")
    run(f"mesh list farm --via {via}")
    assert "barn may reach everything at pumps" in run("mesh rules farm")
