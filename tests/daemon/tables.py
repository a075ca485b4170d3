"""Pieces of a settings file."""

from tests.daemon.harness import HOST


def peer(name, node, more=""):
    return f'[peers.{name}]\naddress = "{node.address}"\n{more}\n'


def starts(name, path, next_peer):
    return f'[tunnels.{name}]\napp_listen = "{HOST}:{path.entrance}"\nnext = "{next_peer}"\n'


def passes(name, next_peer):
    return f'[tunnels.{name}]\nnext = "{next_peer}"\n'


def ends(name, path):
    return f'[tunnels.{name}]\napp_target = "{path.server.address}"\n'


def configure(bench, node, *tables):
    node.flags["config"] = bench.write(f"{node.port}.toml", "".join(tables))
