"""Exit statuses and one-line errors, as a shell sees them."""

import socket
import subprocess
import sys

import pytest

from bncd.cli import COMMANDS
from bncd.daemon.settings.keys import new_key
from tests.daemon.harness import HOST, bncd, free_port


def test_version_and_help():
    assert bncd("--version").stdout.startswith("bncd 0.")
    shown = bncd("--help")
    assert shown.returncode == 0
    assert all(f"  {name} " in shown.stdout for name in COMMANDS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["stauts"], "did you mean 'status'?"),
        (["run", "--latancy", "1s"], "--latency"),
        (["run", "--next", HOST], "bncd keygen key"),
        (["run", "--insecure"], "nothing to do"),
        (["run", "--insecure", "--next", HOST, "--rate", "fast"], "--rate: 'fast' is not a rate"),
        (["check", "--config", "no such file"], "cannot read"),
        (["check", "--config", "two\nlines"], "is not a path"),
    ],
)
@pytest.mark.many_cases
def test_bad_usage_is_one_line_and_status_2(arguments, message):
    result = bncd(*arguments)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_a_named_metrics_port_that_is_taken_is_status_1():
    with socket.create_server((HOST, 0)) as other:
        taken, here = f"{HOST}:{other.getsockname()[1]}", f"{HOST}:{free_port()}"
        result = bncd("run", "--insecure", "--listen", here, "--app-target", here, "--metrics", taken)
    assert (result.returncode, result.stderr) == (
        1,
        f"bncd: cannot serve metrics on {taken}: Address already in use\n",
    )


def test_check_says_what_the_node_would_do(tmp_path):
    (tmp_path / "key").write_text(new_key())
    (tmp_path / "key").chmod(0o600)
    (tmp_path / "bncd.toml").write_text(
        'key_file = "key"\nrate = "6 Mbit"\n[tunnels.camera]\nnext = "roof.local"'
    )
    result = bncd("check", "--config", tmp_path / "bncd.toml")
    assert (result.returncode, result.stderr) == (0, "")
    assert "tunnel camera: relay to roof.local" in result.stdout
    assert "peer roof.local: roof.local:4256, 6 Mbit/s" in result.stdout


def test_a_node_imports_no_laboratory():
    script = "import sys, bncd.cli.run; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"rich", "galois", "matplotlib", "bncd.lab"} & set(modules)


def test_status_imports_no_models():
    script = "import sys, bncd.cli.status, bncd.cli.path; print(*sys.modules)"
    assert "pydantic" not in subprocess.check_output([sys.executable, "-c", script], text=True).split()
