"""A port that asks for no key is closed to other hosts, unless its address opens it."""

import pytest

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.loading import load_node
from bncd.daemon.settings.values import Address

SOURCE = {"insecure": True, "next": "far"}


def doors(setup):
    return setup.tunnels["default"].app_listen, setup.metrics


@pytest.mark.parametrize(
    ("given", "host"),
    [
        (":5000", "127.0.0.1"),
        (" 5000 ", "127.0.0.1"),
        ("0.0.0.0:5000", "0.0.0.0"),
        ("[::]:5000", "::"),
        ("*:5000", ""),
        ("10.0.0.1:5000", "10.0.0.1"),
    ],
)
def test_only_an_address_opens_a_port_to_other_hosts(given, host):
    expected = (Address(host, 5000),) * 2
    assert doors(load_node(SOURCE | {"app_listen": given, "metrics": given}, {})) == expected
    assert doors(load_node(SOURCE, {"BNCD_APP_LISTEN": given, "BNCD_METRICS": given})) == expected


@pytest.mark.parametrize(("metrics", "port"), [("4300", 4300), ('""', 4257)])
def test_a_file_may_give_a_port_as_a_number(tmp_path, metrics, port):
    (tmp_path / "bncd.toml").write_text(f"metrics = {metrics}\n[tunnels.default]\napp_listen = 5000")
    setup = load_node(SOURCE | {"config": tmp_path / "bncd.toml"}, {})
    assert doors(setup) == (Address("127.0.0.1", 5000), Address("127.0.0.1", port))


@pytest.mark.parametrize("given", ["0", "65536", ":"])
def test_a_bare_port_must_be_a_port(given):
    with pytest.raises(SettingsError, match=r"--app-listen: the port in .* from 1 to 65535"):
        load_node(SOURCE | {"app_listen": given}, {})


def test_listen_and_app_from_still_take_every_address():
    setup = load_node({"insecure": True, "listen": ":1", "app_from": ":2", "app_target": "far:3"}, {})
    assert (setup.listen, setup.tunnels["default"].app_from) == (Address("", 1), Address("", 2))
