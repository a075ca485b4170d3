"""When a node runs a user's code, and when it must not."""

import os
from pathlib import Path

import pytest

from bncd.daemon.errors import StartError
from bncd.daemon.own_schemes import OwnSchemes
from bncd.daemon.settings.loading import load_node
from tests.daemon.tables import configure

TELLTALE = """
open(__file__ + ".ran", "w").close()

def plan(ranks, packets, channel, sent):
    open(__file__ + f".{len(ranks)}", "w").close()
    return [slot % len(ranks) for slot in range(packets)]
"""


def test_a_node_runs_the_scheme_that_it_started_with_and_a_reload_imports_no_other(bench):
    bench.write("mine.py", TELLTALE)
    bench.write("other.py", TELLTALE)
    path, (near, far) = bench.chain(batch_size=2, block_size=3, block_packets=8, pacing="exact")
    configure(bench, near, 'scheme = "mine:plan"')
    bench.start(near, far)
    path.flows()
    assert (bench.folder / "mine.py.3").exists()

    for scheme, is_taken in ("other:plan", False), ("br-bi", True), ("mine:plan", True):
        configure(bench, near, f'scheme = "{scheme}"')
        assert near.reload() == is_taken
    near.logs("the scheme other:plan needs a restart")
    assert not (bench.folder / "other.py.ran").exists()
    path.flows()
    assert near.status["refused_plans"] == 0


@pytest.mark.parametrize(
    ("role", "mode", "reason"),
    [
        ({"receive_dir": "."}, 0o755, "peers can send files"),
        ({"name": "shed"}, 0o777, "every user can write"),
    ],
)
def test_no_code_comes_from_a_folder_that_others_can_fill(role, mode, reason, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    tmp_path.chmod(mode)
    Path("planted.py").write_text(TELLTALE)
    setup = load_node({"insecure": True, "scheme": "planted:plan", **role}, {})
    with pytest.raises(StartError, match=f"no module planted .* not searched, since {reason}"):
        OwnSchemes(setup)
    assert not Path("planted.py.ran").exists()
