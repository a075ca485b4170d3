"""`bncd send --to`, on the host of a member of a mesh."""

import pytest

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.loading import load_sender
from tests.daemon.harness import bncd, eventually


@pytest.mark.parametrize(
    ("stated", "flags", "address", "to"),
    [
        ("", {"to": "a"}, "127.0.0.1:4256", ("a",)),
        ('listen = "[::]:9"\nnext = "10.0.0.2"', {"to": "a,b"}, "127.0.0.1:9", ("a", "b")),
        ('listen = "10.0.0.1:9"\nto = "a"', {}, "10.0.0.1:9", ("a",)),
        ('to = "a"', {"next": "10.0.0.2"}, "10.0.0.2:4256", ()),
        ("", {"to": "a", "next": "10.0.0.2"}, "10.0.0.2:4256", ("a",)),
    ],
)
def test_the_mesh_is_entered_by_this_hosts_node_unless_a_flag_names_another(
    tmp_path, stated, flags, address, to
):
    (tmp_path / "bncd.toml").write_text(f'name = "shed"\n{stated}')
    setup = load_sender({"insecure": True, "config": str(tmp_path / "bncd.toml")} | flags, {})
    assert [str(each) for each in setup.addresses.values()] == [address]
    assert (setup.config.tunnels["default"].to, setup.config.is_map_client, setup.config.name) == (
        to,
        bool(to),
        "",
    )


def test_a_sender_needs_a_way():
    with pytest.raises(SettingsError, match=r"--next.*--to"):
        load_sender({"insecure": True}, {})


@pytest.mark.slow
def test_each_member_that_is_named_stores_the_files_or_is_told_of(bench):
    folder = bench.folder
    far = bench.node(name="far", receive_dir=folder / "far", receive_replace="on")
    relay = bench.node(name="relay", peer=far.address, app_target="127.0.0.1:9")
    shed = bench.node(name="shed", peer=relay.address, receive_dir=folder / "shed")
    bench.start(far, relay, shed)
    eventually(lambda: shed.status["mesh"]["member_count"] == 3, "the mesh")
    settings = bench.write("bncd.toml", f'key_file = "key"\nname = "shed"\nlisten = "{shed.address}"')
    path = bench.write("file", "text" * 50_000)

    sent = bncd("send", path, "--config", settings, "--to", "far,shed")
    assert (sent.returncode, sent.stderr) == (0, "")
    *lines, last = sent.stdout.splitlines()
    assert last == "1 file (200.0 kB) stored on 2 of 2 members: far, shed"
    assert sorted(line.partition(" on ")[2] for line in lines) == [
        "far, 2 hops away",
        "shed, 0 hops away",
    ]
    assert (folder / "far/file").read_text() == (folder / "shed/file").read_text() == path.read_text()
    assert far.status["mesh"]["member_count"] == 3

    path.write_text("news" * 50_000)
    sent = bncd("send", path, "--config", settings, "--to", "all,Far", "--replace", "--timeout", 3)
    assert (sent.returncode, "did you mean far?" in sent.stderr) == (1, True)
    assert "--receive-replace on (on shed" in sent.stderr
    assert sent.stderr.endswith("stored on 1 of 3 members: far; incomplete on Far, shed\n")
    assert [(folder / name / "file").read_text()[:4] for name in ("far", "shed")] == ["news", "text"]
