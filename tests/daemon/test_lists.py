"""Lists of next hops, and peers that are bound to interfaces, as settings."""

import re

import pytest

from bncd.cli import main
from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.loading import load_node, load_sender
from bncd.protocol.config import MAX_PATHS

MODEMS = """
[peers.one]
address = "vps.example"
interface = "wwan0"
[peers.two]
address = "vps.example"
interface = "wwan1"
"""
WITH_COMMA = '\n[peers."roof, north"]\naddress = "10.0.0.1"\n[peers.roof]\naddress = "10.0.0.2"'


@pytest.fixture
def load(tmp_path):
    def load(content="", environment=None, loader=load_node, **flags):
        (tmp_path / "bncd.toml").write_text(content)
        return loader({"config": str(tmp_path / "bncd.toml"), "insecure": True, **flags}, environment or {})

    return load


@pytest.fixture
def check(capsys):
    def check(*arguments):
        with pytest.raises(SystemExit) as exit:
            main(["check", "--insecure", *arguments])
        assert exit.value.code == 0
        return capsys.readouterr()

    return check


def hops(setup):
    return setup.config.tunnels["default"].next


def test_every_spelling_of_a_list_gives_the_same(load):
    expected = load(next="10.0.0.1,[fd00::1]:9")
    assert hops(expected) == ("10.0.0.1", "[fd00::1]:9")
    assert load(next=" 10.0.0.1 , [fd00::1]:9") == expected
    assert load(environment={"BNCD_NEXT": "10.0.0.1,[fd00::1]:9"}) == expected
    assert load('next = "10.0.0.1, [fd00::1]:9"') == expected
    assert load('next = ["10.0.0.1", "[fd00::1]:9"]') == expected
    assert load('[tunnels.default]\nnext = ["10.0.0.1,[fd00::1]:9"]') == expected


def test_a_flag_replaces_the_whole_list_of_the_file(load):
    assert hops(load('next = ["a", "b"]', next="c")) == ("c",)


def test_a_peer_may_have_a_comma_in_its_name(load):
    assert hops(load(WITH_COMMA, next="roof, north")) == ("roof, north",)
    assert hops(load('next = ["roof", "roof, north"]' + WITH_COMMA)) == ("roof", "roof, north")


@pytest.mark.parametrize("loader", [load_node, load_sender])
def test_two_interfaces_may_lead_to_one_address(load, loader):
    setup = load(MODEMS, loader=loader, next="one,two")
    assert [link.interface for link in setup.config.peers.values()] == ["wwan0", "wwan1"]
    assert len(set(setup.addresses.values())) == 1


def test_an_unbound_peer_at_the_address_of_a_bound_one_draws_a_warning(load):
    warnings = load(MODEMS + '[peers.any]\naddress = "vps.example:9"', next="one,vps.example").warnings
    assert [text for text in warnings if "interface" in text] == [
        f"peer 'vps.example' has the address of '{name}' and no interface, "
        f"so the routes may send it through {interface} too"
        for name, interface in (("one", "wwan0"), ("two", "wwan1"))
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('next = "a,"', "next: 'a,' has an empty entry"),
        ('next = "a,,b"', "has an empty entry"),
        ('next = ["a", ""]', "next: '' names no host"),
        ("next = []", "next: the list is empty"),
        ('next = [["a"]]', "next: takes a plain list"),
        ('next = "a,b:0"', "the port in 'b:0'"),
        ('next = "a:1 b:2"', "for several, write a,b"),
        ('next = "a;b"', "for several, write a,b"),
        ("next = [a, b]", 'write it as next = ["a", "b"]'),
        ("next = [fd00::1]", 'write it as next = "[fd00::1]"'),
        ('next = "a,a"', "next: 'a' is given twice"),
        ('next = "a,A.:4256"', "next: 'A.:4256' is the same as 'a'"),
        ('next = "fd00::1,fd00:0::1"', "is the same as 'fd00::1'"),
        ('next = "one,tow"' + MODEMS, "no peer is named 'tow'; did you mean 'two'?"),
        ('next = "one,two"' + MODEMS + 'feedback = "off"', "next: 'two' has feedback off"),
        (f"next = {[f'host{n}' for n in range(MAX_PATHS + 1)]}", f"next hops, and the limit is {MAX_PATHS}"),
        ('next = "one"' + MODEMS.replace("wwan1", "wwan0"), "'one' and 'two' are both vps.example:4256"),
        ('next = "a"\ninterface = "wwan0"', "interface: belongs under [peers.NAME]"),
        ('next = "one"' + MODEMS.replace("wwan1", "wwan1,eth0"), "peers.two.interface: 'wwan1,eth0' is not"),
        ('next = "a"\n[peers.a]\ninterface = "eth0"', "peers.a.interface: needs an address"),
        ('next = "a"\n[peers.a]\ninterface = "eth0"\naddress = "fe80::1%eth1"', "the address is on eth1"),
    ],
)
def test_an_unusable_list_or_interface_gets_its_cause(load, content, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        load(content)


def test_a_repeated_flag_takes_its_last_value_and_says_so(check):
    out, err = check("--next", "a", "--next=b", "--mtu", "900", "--mtu", "1000")
    assert "relay to b, " in out
    assert "MTU 1000" in out
    assert "--next is given 2 times, and only the last counts; for several, write --next a,b" in err
    assert "--mtu is given 2 times" in err


def test_a_list_flag_may_be_repeated(check):
    out, err = check("--tun", "t", "--tun-address", "10.0.0.1/24", "--tun-address", "fd00::1/64")
    assert "10.0.0.1/24 fd00::1/64" in out
    assert "times" not in err


def test_check_describes_a_list(check, tmp_path):
    (tmp_path / "bncd.toml").write_text(MODEMS)
    flags = "--config", str(tmp_path / "bncd.toml"), "--next", "one,two"
    assert "relay to one or two" in check(*flags).out
    source = check(*flags, "--app-listen", ":5000").out
    assert "to one and two" in source
    assert "peer two: vps.example:4256, through wwan1" in source
