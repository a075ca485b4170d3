import codecs
import re
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from bncd.cli.run import command as run_command
from bncd.daemon.errors import SettingsError
from bncd.daemon.settings import values
from bncd.daemon.settings.keys import new_key, write_new_key
from bncd.daemon.settings.loading import load_node, load_sender
from bncd.daemon.settings.schema import PeerSettings, Settings
from bncd.daemon.settings.sources import metrics_address
from bncd.daemon.settings.values import Address
from bncd.protocol.config import INSECURE_KEY, Rate
from tests.daemon.harness import bncd

DOCS = Path(__file__).parents[2] / "docs"
RELAY = {"insecure": True, "next": "far"}
MESH = """\
key_file = "key"
latency = "500 ms"
[peers.roof]
address = "roof.local"
rate = "6mbit"
[tunnels.camera]      # starts here
app_listen = "127.0.0.1:5000"
next = "roof"
[tunnels.sensors]
next = "roof"
latency = "2s"
[tunnels.log]
app_target = "[::1]:514"
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "key").write_text(new_key())
    (tmp_path / "key").chmod(0o600)

    def load(content, environment=None, **flags):
        file = tmp_path / "bncd.toml"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_node({"config": str(file), **flags}, environment or {})

    return load


def test_defaults():
    setup = load_node(RELAY, {})
    link, tunnel = setup.config.peers["far"], setup.config.tunnels["default"]
    assert (setup.listen, setup.metrics) == (Address("", 4256), Address("127.0.0.1", 4257))
    assert setup.addresses == {"far": Address("far", 4256)}
    assert (link.rate, link.mtu, link.feedback, link.keys) == (None, 1400, True, (INSECURE_KEY,))
    assert link.channel.loss == pytest.approx(0.2)
    assert (tunnel.latency, tunnel.ordered, tunnel.scheme.name, tunnel.hops) == (1, True, "ar-ibi", 4)


def test_a_mesh_file(load):
    setup = load(MESH)
    roles = {
        name: (tunnel.starts, tunnel.next, tunnel.latency) for name, tunnel in setup.config.tunnels.items()
    }
    assert roles == {
        "camera": (True, ("roof",), 0.5),
        "sensors": (False, ("roof",), 2),
        "log": (False, (), 0.5),
    }
    assert setup.config.peers["roof"].rate == Rate(750_000)
    assert setup.config.inbound_link.rate is None
    assert setup.tunnels["log"].app_target == Address("::1", 514)


def test_flags_win_over_variables_which_win_over_the_file(load):
    file = 'insecure = true\nnext = "far"\nmtu = 1000\nhops = 1\nrate = "1mbit"'
    setup = load(file, {"BNCD_MTU": "1100", "BNCD_HOPS": "2", "BNCD_RATE": ""}, mtu="1200")
    assert setup.config.inbound_link.mtu == 1200
    assert setup.config.tunnels["default"].hops == 2
    assert setup.config.inbound_link.rate == Rate(125_000)


def test_auto_lifts_a_cap(load):
    capped = 'rate = "1mbit"\n' + MESH.replace("6mbit", "auto")
    assert (load(capped).config.inbound_link.rate, load(capped).config.peers["roof"].rate) == (
        Rate(125_000),
        None,
    )
    assert load(capped, rate="auto").config.inbound_link.rate is None


def test_check_says_what_auto_means_without_feedback():
    assert "10 Mbit/s" not in bncd("check", "--insecure", "--next", "far").stdout
    assert "auto, which is 10 Mbit/s" in bncd("check", "--insecure", "--next", "far", "--feedback=off").stdout


def test_flags_change_the_table_that_they_name(load):
    tunnels = load(MESH, tunnel="sensors", latency="3s").config.tunnels
    assert (tunnels["sensors"].latency, tunnels["sensors"].next) == (3, ("roof",))
    assert "default" not in tunnels


def test_a_key_file_and_insecure_replace_each_other(load, tmp_path):
    assert load(MESH, insecure=True).config.inbound_link.keys == (INSECURE_KEY,)
    secure = load('insecure = true\nnext = "far"', key_file=str(tmp_path / "key"))
    assert secure.config.inbound_link.keys != (INSECURE_KEY,)


def test_paths_are_relative_to_the_file(load, tmp_path):
    assert load('key_file = "key"\nreceive_dir = "in"').tunnels["default"].receive_dir == tmp_path / "in"


def test_a_peer_has_its_own_key(load, tmp_path):
    write_new_key(tmp_path / "other")
    config = load(MESH + '[peers.van]\nkey_file = "other"\nfeedback = "off"').config
    assert config.peers["van"].keys != config.peers["roof"].keys == config.inbound_link.keys
    assert not config.peers["van"].feedback


def test_one_set_of_flags_serves_a_whole_chain():
    setup = load_node(RELAY | {"app_target": "127.0.0.1:1", "batch_size": "8", "delivery": "immediate"}, {})
    assert setup.tunnels["default"].role == "relay"
    assert "--app-target is ignored at a tunnel's relay" in setup.warnings


def test_a_sender_shares_the_file_but_none_of_its_ports(load, tmp_path):
    load(MESH)
    setup = load_sender({"config": str(tmp_path / "bncd.toml"), "tunnel": "camera"}, {})
    assert (setup.listen.port, setup.metrics, list(setup.tunnels)) == (0, None, ["camera"])
    assert setup.tunnels["camera"].app_listen is None
    assert setup.config.tunnels["camera"].bulk


def test_a_misspelt_variable_is_a_warning_and_a_foreign_one_is_ignored():
    warnings = load_node(RELAY, {"BNCD_LATENCEY": "1s", "BNCD_SERVICE_HOST": "10.0.0.1"}).warnings
    assert [text for text in warnings if "BNCD" in text] == [
        "BNCD_LATENCEY is ignored; did you mean BNCD_LATENCY?"
    ]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", " \t\n"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.rstrip(),
    ],
)
def test_files_as_editors_save_them(load, save):
    assert load(save(MESH)) == load(MESH)


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        (values.dscp, "EF", 46),
        (values.dscp, "af41", 34),
        (values.dscp, "cs1", 8),
        (values.dscp, "none", 0),
        (values.dscp, 63, 63),
        (values.keepalive, "30s", 30),
        (values.rate, "Auto", None),
        (values.rate, "10Mbit", Rate(1_250_000)),
        (values.rate, " 10 mbit ", Rate(1_250_000)),
        (values.rate, "1.5 Mbit/s", Rate(187_500)),
        (values.rate, "64kibit", Rate(8192)),
        (values.rate, "2000pps", Rate(2000, "packets")),
        (values.latency, "500 ms", 0.5),
        (values.latency, "2500ms", 2.5),
        (values.latency, ".5S", 0.5),
        (values.size, "2 GiB", 2**31),
        (values.size, 1000, 1000),
        (values.switch, "OFF", False),
        (values.switch, True, True),
        (values.local_address, ":9", Address("", 9)),
        (values.local_address, "[::]:9", Address("::", 9)),
        (lambda text: values.remote_address(text, 4256), "fd00::1", Address("fd00::1", 4256)),
        (values.remote_address, "[fe80::1%wlan0]:9", Address("fe80::1%wlan0", 9)),
        (values.remote_address, "relay_1.local.:9", Address("relay_1.local.", 9)),
    ],
)
def test_values_as_people_type_them(parse, text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"rate": "20"}, "--rate: '20' is not a rate"),
        ({"rate": "20Mbps"}, "may mean bits or, as in tc, bytes"),
        ({"rate": "1,5mbit"}, "1.5mbit"),
        ({"rate": "0mbit"}, "not from 8kbit"),
        ({"latency": "500"}, "--latency: '500' is not a time with a unit"),
        ({"keepalive": "31s"}, "--keepalive: '31s' is not from 100ms to 30s"),
        ({"dscp": "184"}, "--dscp: '184' is not from 0 to 63, or a name"),
        ({"mtu": "100"}, "--mtu: '100' is not a whole number from 256 to 9000"),
        ({"batch_size": "65"}, "--batch-size"),
        ({"block_size": "8", "block_packets": "4"}, "--block-packets: 4 packets cannot carry"),
        ({"channel": "lots"}, "--channel"),
        ({"scheme": "best"}, "ar-ibi, br-bi"),
        ({"listen": "4256"}, "is only a port"),
        ({"app_listen": "localhost"}, "--app-listen: 'localhost' has no port"),
        ({"next": "far:99999"}, "--next: the port"),
        ({"next": "10.0.1"}, "not a host name or an IP address"),
        ({"next": "udp://far:1"}, "is a URL"),
        ({"next": "fe80::1"}, "needs its interface"),
        ({"next": "::1", "listen": "0.0.0.0:1"}, "listen on :1 for both"),
        ({"tunnel": "x" * 65}, "at most 64 bytes"),
        ({"tunnel": "a\nb"}, "must be printable"),
        ({"tun_address": ("10.0.0.1",)}, "needs a prefix length"),
        ({"next": None}, "nothing to do"),
        ({"next": None, "app_listen": ":1"}, "--app-listen: a source also needs a next hop"),
        ({"insecure": None}, "bncd keygen key"),
        ({"key_file": "key"}, "choose one"),
        ({"insecure": None, "key_file": "/no/such/key"}, "--key-file: cannot read /no/such/key"),
        ({"config": "/no/such/file"}, "cannot read /no/such/file"),
        ({"config": "/dev/zero"}, "larger than the limit"),
    ],
)
def test_a_bad_flag_is_named(flags, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        load_node(RELAY | flags, {})


def test_a_bad_variable_is_named():
    with pytest.raises(SettingsError, match=r"^BNCD_MTU: "):
        load_node(RELAY, {"BNCD_MTU": "big"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('latancy = "1s"', "latancy: no such setting; did you mean 'latency'?"),
        ('key-file = "key"', "did you mean 'key_file'?"),
        ('"[key]" = 1', "[key]: no such setting"),
        ('[peers.""]', "peers.: '' is not a name"),
        ('[peer.roof]\naddress = "x"', "did you mean 'peers'?"),
        ('[tunnel.a]\nnext = "x"', "did you mean 'tunnels'?"),
        (MESH.replace("address", "adress"), "peers.roof.adress: no such setting; did you mean 'address'?"),
        (MESH + 'rate = "1mbit"', "tunnels.log.rate: belongs at the top of the file"),
        (
            MESH.replace('next = "roof"', 'next = "rof"'),
            "tunnels.camera.next: no peer is named 'rof'; did you",
        ),
        (
            MESH.replace('address = "roof.local"', ""),
            "peers.roof: needs an address, or a key_file of its own",
        ),
        (MESH + '[peers.twin]\naddress = "roof.local:4256"', "are both roof.local:4256"),
        (MESH + "[tunnels.idle]", "tunnels.idle: needs next"),
        (MESH + '[tunnels.b]\napp_listen = "127.0.0.1:5000"\nnext = "roof"', "'camera' has 127.0.0.1:5000"),
        ('[[peers]]\naddress = "x"', "like [peers.NAME]"),
        ('[peers]\naddress = "x"', "like [peers.NAME]"),
        (MESH.replace('next = "roof"', 'next = "ROOF."'), "did you mean 'roof'?"),
        (MESH.replace('next = "roof"', 'next = ""'), "tunnels.camera.next: '' names no host"),
        (f"```toml\n{MESH}```", "line 1: this is a Markdown fence"),
        ("hops = true", "hops: 'True' is not a whole number"),
        ("\nrate = 10mbit", 'line 2: write it as rate = "10mbit"'),
        ("rate = \u201c10mbit\u201d", "curly"),
        ("mtu = 500\nmtu = 600", "line 2: mtu is given twice"),
        (b"# caf\xe9", "line 1: this is not UTF-8"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("".join(f"[peers.p{n}]\n" for n in range(65)), "peers: there are 65, and the limit is 64"),
        ("".join(f"[tunnels.t{n}]\n" for n in range(65)), "tunnels: there are 65, and the limit is 64"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_file_gets_its_cause(load, content, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        load(content)


def test_a_key_in_the_wrong_place_is_never_repeated(load):
    key = new_key()
    for content in (key, f'key_file = "{key}"', f"key_file = {key}", f'key = "{key}"'):
        with pytest.raises(SettingsError) as refusal:
            load(content)
        assert key[-20:] not in str(refusal.value)


@given(st.sampled_from([option.name for option in run_command.params]), st.text(max_size=20))
@example("config", "\n")
@example("config", "a\nb")
@example("next", "[fe80::1%a\nb]")
@example("channel", "p\n=1")
def test_any_text_is_taken_or_refused_in_one_line(name, text):
    try:
        outcome = load_node(RELAY | {name: text}, {})
    except SettingsError as error:
        outcome = str(error)
    assert "\n" not in outcome if isinstance(outcome, str) else outcome.tunnels


def test_every_setting_has_a_flag_and_is_documented():
    keys = set(Settings.declared())
    assert {option.name for option in run_command.params} == keys | {"config"}
    page = (DOCS / "settings.md").read_text()
    assert not [key for key in keys | set(PeerSettings.declared()) if f"`{key}`" not in page]


@pytest.mark.parametrize("key", ["rate", "latency", "channel", "feedback", "mtu", "metrics", "scheme"])
def test_the_default_in_the_help_is_the_one_in_force(key):
    (option,) = [each for each in run_command.params if each.name == key]
    shown = re.fullmatch(r".* \[(.*)\]", option.help)[1]
    stated, unstated = load_node(RELAY | {key: shown}, {}), load_node(RELAY, {})
    assert (stated.config, stated.metrics) == (unstated.config, unstated.metrics)


def test_a_peer_takes_the_link_settings_that_it_does_not_state(load):
    peers = load("mtu = 900\n" + MESH + '[tunnels.far]\nnext = "far.local"', rate="1mbit").config.peers
    assert (peers["roof"].mtu, peers["roof"].rate) == (900, Rate(750_000))
    assert (peers["far.local"].mtu, peers["far.local"].rate) == (900, Rate(125_000))


@pytest.mark.parametrize("page", ["settings.md", "mesh.md"])
def test_the_examples_in_the_docs_are_valid(load, tmp_path, page):
    examples = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    assert examples
    for text in examples:
        for name in re.findall(r'key_file = "(.*?)"', text):
            (tmp_path / name).write_text(new_key())
            (tmp_path / name).chmod(0o600)
        assert load(text).warnings == ()


def test_status_finds_the_address_that_the_node_takes(load, tmp_path):
    file = {"config": tmp_path / "bncd.toml"}
    for top, environment, flags in [
        ("", {}, {}),
        ("metrics = 1\n", {}, {}),
        ("metrics = 1\n", {"BNCD_METRICS": ":2"}, {}),
        ("metrics = false\n", {"BNCD_METRICS": ":2"}, {"metrics": "[::1]"}),
    ]:
        assert load(top + MESH, environment, **flags).metrics == metrics_address(file | flags, environment)
    with pytest.raises(SettingsError, match=r"bncd\.toml: metrics: it is off"):
        metrics_address(file, {})
    with pytest.raises(SettingsError, match="BNCD_METRICS: the port"):
        metrics_address(file, {"BNCD_METRICS": "a:b"})


def test_every_setting_has_its_help():
    for table in Settings, PeerSettings:
        assert table.model_fields.keys() - table.declared().keys() <= {"peers", "tunnels"}
