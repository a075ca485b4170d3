"""Whatever is too long, too large or too deep gets a short refusal, wherever it is given."""

import pytest

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.loading import load_node
from bncd.daemon.settings.schema import PeerSettings, Settings
from bncd.daemon.settings.sources import flag_of, variable_of
from bncd.lab.testbed.folder import Folder

RELAY = {"insecure": True, "next": "far"}
EXPERIMENT = 'duration = "5s"\nmesh = "peer"\nlinks = {"a - b" = "1%"}\n[settings]\n'
SHORT = 410


def refusal(load, *arguments):
    with pytest.raises(SettingsError) as caught:
        load(*arguments)
    assert len(str(caught.value)) < SHORT
    return str(caught.value)


@pytest.fixture(params=["settings", "experiment"])
def load_file(request, tmp_path):
    def load(text):
        file = tmp_path / "file.toml"
        if request.param == "settings":
            file.write_text(text)
            return load_node(RELAY | {"config": file}, {})
        file.write_text(EXPERIMENT + text)
        return Folder(tmp_path / "results").prepare(file)

    return load


@pytest.mark.parametrize("key", [*Settings.declared(), "config"])
def test_a_long_flag_or_variable_is_refused(key):
    cause = "this has 8,193 characters, and the limit is 8,192"
    assert refusal(load_node, RELAY | {key: "1" * 8193}, {}) == f"{flag_of(key)}: {cause}"
    assert refusal(load_node, RELAY, {variable_of(key): "1" * 8193}) == f"{variable_of(key)}: {cause}"


@pytest.mark.parametrize("key", PeerSettings.declared())
def test_a_long_value_in_a_table_is_refused(load_file, key):
    assert f"peers.b.{key}: this has 9,000 characters" in refusal(
        load_file, f'peers.b.{key} = "{"1" * 9000}"'
    )


@pytest.mark.parametrize("key", ["next", "to", "peer", "discover", "tun_address", "route", "offer"])
def test_the_limit_holds_for_a_whole_list(key):
    assert "the limit is 8,192" in refusal(load_node, RELAY | {key: ("10.0.0.0/8",) * 1000}, {})


@pytest.mark.parametrize(
    ("key", "unit"),
    [("receive_limit", ""), ("record_limit", "GB"), ("rate", "pps"), ("latency", "s"), ("mtu", "")],
)
@pytest.mark.parametrize("number", ["9" * 25, "9" * 400, "9" * 5000, "1e999", "inf", "nan"], ids=len)
def test_a_huge_quantity_is_refused(key, unit, number):
    assert refusal(load_node, RELAY | {key: number + unit}, {}).startswith(flag_of(key))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a." * 20_000 + "a = 1", "the limit is 16 levels"),
        ("[" + '"a" . ' * 20_000 + "a]", "the limit is 16 levels"),
        ("mtu = {" + "'a'." * 20_000 + "a = 1}", "the limit is 16 levels"),
        ("mtu = " + "{a = " * 100 + "1" + "}" * 100, "the limit is 16 levels"),
        ("route = " + "[" * 100 + "]" * 100, "route: this is nested too deeply"),
        ("route = " + "[" * 100_000, "the limit is 16 levels"),
        ("receive_limit = " + "9" * 400, "receive_limit: a number must be finite, and at most 2^64"),
        ("receive_limit = " + "9" * 5000, "at most 2^64"),
        ("mtu = 0x" + "f" * 100_000, "mtu: a number must be finite"),
        ("mtu = nan", "mtu: a number must be finite"),
        ('channel = "loss=50%,burst=1e308"', "channel: burst must be at most 1,000,000,000"),
        ("route = [-inf]", "route: a number must be finite"),
        ("k" * 100_000 + " = 1", "no such setting"),
        (f"peers.{'p' * 100_000}.mtu = 900", "the limit is 8,192"),
        (f'rate = "{"fast " * 1000}"', "is not a rate; write auto"),
        ("rate = x" + " " * 200_000 + '"', "not valid TOML"),
        ("next = [" + "a," * 100_000 + "b]:", "write it as next = "),
    ],
    ids=lambda text: text[:20],
)
def test_a_file_past_a_limit_is_refused(load_file, text, message):
    assert message in refusal(load_file, text)


def test_a_file_within_the_limits_loads(load_file):
    dotted = ".".join("a" * 40)
    assert load_file(f'# [{dotted}] {"x" * 100_000}\nrecord_losses = "{dotted}"\nreceive_limit = {2**64}')
