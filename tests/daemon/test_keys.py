import codecs
import stat
import subprocess
import sys

import pytest

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.keys import new_key, read_keys
from bncd.daemon.settings.loading import load_node, load_sender
from tests.daemon.harness import bncd, eventually
from tests.daemon.namespaces import isolated, sh

KEY = "bncd-key-1-" + bytes(range(32)).hex()


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "key").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_keys(tmp_path / "key")

    return read


@pytest.mark.parametrize(
    "content",
    [
        KEY,
        f"  {KEY} \r\n\r\n",
        f"# the roof\n{KEY}  # since May\n",
        KEY.upper(),
        codecs.BOM_UTF8 + KEY.encode(),
        f"{KEY}\r\n".encode("utf-16"),
        f"\ufeff{KEY}\n\ufeff{KEY}\n",
    ],
)
def test_format_1_however_it_is_saved(read, content):
    assert read(content) == (bytes(range(32)),)


def test_keys_keep_their_order(read):
    assert read(f"{new_key()}\n{KEY}\n{new_key()}").index(bytes(range(32))) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no key"),
        ("correct horse battery staple", "line 1: this is not a key"),
        (f"\n{KEY[:-1]}", "line 2: the key is cut"),
        (KEY + KEY, "two keys on this line"),
        (KEY.replace("-1-", "-2-"), "has format 2"),
        ("\n".join(KEY[:-1] + str(digit) for digit in range(5)), "the limit is 4"),
        (bytes(range(200, 232)), "not UTF-8"),
    ],
)
def test_a_bad_file_gets_its_cause_without_its_secret(read, content, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(content)
    assert KEY[20:40] not in str(refusal.value)
    assert "horse" not in str(refusal.value).rpartition("/key")[2]


def test_keygen_makes_a_fresh_key_that_others_cannot_read(tmp_path):
    files = [tmp_path / "one", tmp_path / "two"]
    for file in files:
        with file.open("w") as output:
            file.chmod(0o644)
            subprocess.run([sys.executable, "-m", "bncd", "keygen"], stdout=output, check=True)
        assert stat.S_IMODE(file.stat().st_mode) == 0o640
    assert read_keys(files[0]) != read_keys(files[1])


def test_keygen_writes_a_new_file_for_its_owner_and_never_overwrites(tmp_path):
    key, link = tmp_path / "key", tmp_path / "link"
    made = bncd("keygen", key)
    assert (made.returncode, made.stdout, stat.S_IMODE(key.stat().st_mode)) == (0, "", 0o600)
    first = read_keys(key)
    link.symlink_to(tmp_path / "elsewhere")
    for taken in (key, link, tmp_path):
        again = bncd("keygen", taken)
        assert (again.returncode, again.stderr) == (
            1,
            f"bncd: {taken} exists already, and is left as it is\n",
        )
    assert (read_keys(key), link.exists()) == (first, False)
    assert "No such file or directory" in bncd("keygen", tmp_path / "no/key").stderr


@pytest.mark.parametrize("load", [load_node, load_sender])
@pytest.mark.parametrize("name", ["shared", "peer", "tunnel"])
def test_a_key_that_every_user_may_read_or_change_is_refused(bench, name, load):
    for each in ("shared", "peer", "tunnel"):
        bench.write(each, new_key()).chmod(0o640)
    text = 'key_file = "shared"\ntunnel_key_file = "tunnel"\napp_listen = 5000\nnext = "far"\n'
    flags = {
        "config": str(bench.write("bncd.toml", text + '[peers.far]\naddress = "far"\nkey_file = "peer"'))
    }
    assert load(flags, {}).warnings == ()
    for mode, verb in ((0o644, "read"), (0o602, "change")):
        (bench.folder / name).chmod(mode)
        with pytest.raises(SettingsError, match=f"may {verb} the key in .*/{name}; run: chmod o-rw "):
            load(flags, {})


def test_a_reload_refuses_such_a_key_too(bench):
    path, (source, _) = bench.running_chain()
    bench.key.chmod(0o644)
    assert not source.reload()
    source.logs("chmod o-rw")
    path.carries()


@isolated(needs="mount -t tmpfs none /run")
@pytest.mark.slow
def test_a_read_only_mount_excuses_it_unless_systemd_has_made_that_for_one_service(bench):
    def statuses(key):
        check = f"exec {sys.executable} -m bncd check --next far --key-file {key}"
        return [
            subprocess.run(["sh", "-c", start + check]).returncode for start in ("", "SYSTEMD_EXEC_PID=$$ ")
        ]

    disk, secret = bench.folder / "disk", bench.write("secret", "")
    disk.mkdir()
    sh(f"mount -t tmpfs none {disk}")
    key = bench.write("disk/key", KEY)
    key.chmod(0o444)
    sh(f"mount --bind -o ro {key} {secret}")
    assert (statuses(key), statuses(secret)) == ([2, 2], [0, 2])
    sh(f"mount -o remount,ro {disk}")
    assert statuses(key) == [0, 0]


@pytest.mark.parametrize("way", ["--key-file <(cat key)", "--key-file /dev/stdin < <(cat key)"])
def test_a_key_may_come_through_a_pipe(bench, way):
    node = bench.node(receive_dir=bench.folder / "inbox")
    bench.start(node)
    send = f"{sys.executable} -m bncd send {bench.write('file', 'text')} --next {node.address} {way}"
    subprocess.run(["bash", "-c", send], cwd=bench.folder, check=True, timeout=60)
    assert (bench.folder / "inbox/file").read_text() == "text"


def test_forward_secrecy_cannot_be_required_of_a_one_way_link():
    flags = {"insecure": True, "next": "far", "forward_secrecy": "require"}
    assert load_node(flags, {}).config.peers["far"].feedback
    with pytest.raises(SettingsError, match="needs a way back"):
        load_node(flags | {"feedback": "off"}, {})


@pytest.mark.parametrize(
    ("flags", "is_challenged"),
    [
        ({}, True),
        ({"feedback": "off"}, False),
        ({"feedback": "off", "tunnel_challenge": "require"}, True),
        ({"tunnel_challenge": "off"}, False),
    ],
)
@pytest.mark.parametrize("role", [{"next": "far", "app_listen": ":5000"}, {"app_target": "127.0.0.1:5001"}])
def test_a_tunnels_end_does_without_the_challenge_only_if_it_is_set_to_be_one_way(flags, role, is_challenged):
    assert (
        load_node({"insecure": True} | role | flags, {}).config.tunnels["default"].challenge is is_challenged
    )


def test_a_tunnel_key_is_read_at_the_ends_alone_and_is_no_links_key(tmp_path):
    for name, key in {"links": new_key(), "ends": KEY}.items():
        (tmp_path / name).touch(0o600)
        (tmp_path / name).write_text(key)
    flags = {"key_file": str(tmp_path / "links"), "tunnel_key_file": str(tmp_path / "ends")}
    source, relay = {"next": "far", "app_listen": ":5000"}, {"next": "far"}
    ends = (
        load_node(flags | source, {}),
        load_node(flags | {"app_target": "here:1"}, {}),
        load_sender(flags | relay, {}),
    )
    assert [(end.config.tunnels["default"].keys, end.warnings) for end in ends] == [
        ((bytes(range(32)),), ())
    ] * 3
    between = load_node(flags | relay, {})
    assert between.config.tunnels["default"].keys == ()
    assert "--tunnel-key-file is ignored at a relay" in between.warnings[0]
    with pytest.raises(SettingsError, match=r"--tunnel-key-file: .* holds a link's key"):
        load_node(flags | source | {"tunnel_key_file": flags["key_file"]}, {})


@pytest.mark.slow
def test_real_nodes_agree_on_link_keys_and_seal_datagrams_and_files_past_a_relay(bench, tmp_path):
    path, (source, relay, destination) = bench.chain(2, forward_secrecy="require")
    key, file, inbox = bench.write("tunnel-key", new_key()), bench.write("file", "secret"), tmp_path / "inbox"
    inbox.mkdir()
    source.flags["tunnel_key_file"] = key
    destination.flags |= {"tunnel_key_file": key, "receive_dir": inbox}
    bench.start(source, relay, destination)
    path.flows()
    assert [link["forward_secrecy"] for link in relay.status["links"]] == [True, True]
    assert 'bncd_link_forward_secrecy{peer="caller-1"} 1.0' in destination.get("/metrics")

    send = "send", file, "--next", relay.address, "--key-file", bench.key, "--latency", "5s"
    assert bncd(*send, "--tunnel-key-file", key).returncode == 0
    assert (inbox / "file").read_text() == "secret"

    key.write_text(new_key())
    assert source.reload()
    eventually(lambda: path.probe() and destination.status["dropped"]["tunnel_authentication"])
    destination.logs("different tunnel keys")
