"""When a node withdraws an offer."""

from ipaddress import ip_address, ip_network

import pytest

from bncd.daemon.endpoints.ip.offers import OfferWatch
from bncd.daemon.io.netlink import LOCAL, LOCAL_TABLE, InterfaceEntry, RouteEntry, Tables

TUN, UPLINK, UNPLUGGED, BYPASS = 1, 2, 3, 99
INTERFACES = {index: InterfaceEntry("", True, index != UNPLUGGED) for index in (TUN, UPLINK, UNPLUGGED)}


def route(network, interface=UPLINK, **more):
    return RouteEntry(ip_network(network), interface=interface, **more)


DEFAULT = route("0.0.0.0/0", gateway=ip_address("192.168.1.1"))
LAN = route("192.168.7.0/24")


def obstacle(offer, *routes, watch=None, forwarded=(4,)):
    tables, offer = Tables(INTERFACES, [], list(routes), []), ip_network(offer)
    return (watch or OfferWatch()).obstacles([offer], tables, TUN, BYPASS, set(forwarded)).get(offer, "")


@pytest.mark.parametrize(
    ("offer", "routes"),
    [
        ("0.0.0.0/0", [DEFAULT]),
        ("0.0.0.0/0", [route("0.0.0.0/1"), route("128.0.0.0/1")]),
        ("0.0.0.0/0", [route("0.0.0.0/0", UNPLUGGED), DEFAULT._replace(table=51820)]),
        ("192.168.0.0/16", [LAN]),
        ("192.168.7.0/24", [LAN, route("192.168.0.0/16", TUN), route("0.0.0.0/0", TUN)]),
        ("172.16.0.0/12", [DEFAULT]),
        ("10.9.1.0/24", [route("10.9.1.0/24", TUN)]),
    ],
)
def test_an_offer_stands_while_a_route_leads_there_and_forwarding_is_on(offer, routes):
    assert obstacle(offer, *routes) == ""
    assert "net.ipv4.ip_forward=1" in obstacle(offer, *routes, forwarded=(6,))


@pytest.mark.parametrize(
    ("offer", "routes", "cause"),
    [
        ("0.0.0.0/0", [LAN, route("::/0")], "no route"),
        ("0.0.0.0/0", [route("0.0.0.0/0", TUN), DEFAULT._replace(table=BYPASS)], "no route"),
        ("192.168.7.0/24", [DEFAULT, route("192.168.0.0/16", TUN)], "no route"),
        ("192.168.7.0/24", [DEFAULT, route("192.168.7.0/24", UNPLUGGED)], "no carrier"),
    ],
)
def test_an_offer_is_withdrawn_when_nothing_leads_there(offer, routes, cause):
    assert cause in obstacle(offer, *routes)


def test_the_default_route_does_not_stand_in_for_a_lan_that_has_gone():
    watch = OfferWatch()
    assert obstacle("192.168.7.0/24", DEFAULT, LAN, watch=watch) == ""
    assert "no route" in obstacle("192.168.7.0/24", DEFAULT, watch=watch)


def test_an_address_of_the_host_itself_needs_no_forwarding():
    own = route("192.168.7.1/32", 0, kind=LOCAL, table=LOCAL_TABLE)
    assert obstacle("192.168.7.1/32", own, forwarded=()) == ""
