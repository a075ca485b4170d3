"""Fuzz the C extensions and the protocol with atheris, under the address and undefined-behaviour sanitizers.

Run it from the checkout's root: `python -m tools.fuzz`. It needs clang and the `fuzz` extra.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import click

from tools.fuzz import TARGETS

ROOT = Path(__file__).parents[2]
WORK = ROOT / "build" / "fuzz"
COMPILE = (
    "clang -shared -fPIC -g -O1 -std=gnu11 -fno-omit-frame-pointer -DPy_LIMITED_API=0x030B0000 "
    "-fsanitize=address,undefined,fuzzer-no-link -fno-sanitize-recover=all"
)
# Room for a few dozen packets. An input that outlasts the timeout would stall a node, so it is a fault.
LIMITS = ["-max_len=1024", "-len_control=0", "-timeout=20", "-rss_limit_mb=2048"]
FIRST_INPUTS, FIRST_INPUT_BYTES = 32, 400


def build_sanitized_copy():
    """Copies the package and compiles it there, so that the installed one stays fast."""
    package = WORK / "lib" / "bncd"
    shutil.rmtree(package, ignore_errors=True)
    shutil.copytree(ROOT / "bncd", package, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    headers = sysconfig.get_paths()["include"]
    for folder in {source.parent for source in package.rglob("*.c")}:
        output = folder / "_native.abi3.so"
        subprocess.run(
            [*COMPILE.split(), f"-I{headers}", *folder.glob("*.c"), "-lm", "-o", output], check=True
        )
    return package.parent


def sanitizer_environment(library):
    atheris = importlib.util.find_spec("atheris")
    return os.environ | {
        "PYTHONPATH": f"{library}:{ROOT}",
        "PYTHONSAFEPATH": "1",  # or the working directory's bncd would come first
        "PYTHONMALLOC": "malloc",  # the sanitizer cannot see inside Python's own pools
        "LD_PRELOAD": str(Path(atheris.origin).parents[1] / "asan_with_fuzzer.so"),
        # Python frees little at exit, and a long stack trace for each object would take most of the time.
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=3:quarantine_size_mb=16",
        "UBSAN_OPTIONS": "print_stacktrace=1",
    }


def seed_corpus(corpus):
    """Any bytes are a valid input, and long ones reach deep states sooner than short ones."""
    corpus.mkdir(parents=True)
    for number in range(FIRST_INPUTS):
        (corpus / f"random-{number}").write_bytes(os.urandom(FIRST_INPUT_BYTES))


def fuzz(target, seconds, environment):
    """Prints one line if all goes well, and the end of the log if not."""
    corpus, log = WORK / "corpus" / target, WORK / f"{target}.log"
    if not corpus.exists():
        seed_corpus(corpus)
    options = [*LIMITS, f"-max_total_time={seconds}", f"-artifact_prefix={WORK}/{target}-", corpus]
    with log.open("w") as output:
        status = subprocess.call(worker(target, *options), env=environment, stdout=output, stderr=output)
    text = log.read_text(errors="replace")
    if status == 0:
        runs, edges = re.findall(r"#(\d+)\s+DONE\s+cov: (\d+)", text)[-1]
        click.echo(f"{target}: no fault in {int(runs):,} inputs, which reached {int(edges):,} edges")
    else:
        click.echo("\n".join(text.splitlines()[-40:]), err=True)
        click.echo(f"{target}: FAULT, see {log}")
    return status == 0


def worker(target, *options):
    return [sys.executable, "-m", "tools.fuzz.worker", target, *options]


@click.command(help=__doc__)
@click.argument("targets", nargs=-1, type=click.Choice(TARGETS))
@click.option("--seconds", default=60, show_default=True, type=click.IntRange(1), help="For each target.")
@click.option("--replay", type=click.Path(exists=True, dir_okay=False), help="Try one saved input instead.")
def main(targets, seconds, replay):
    if not shutil.which("clang") or not importlib.util.find_spec("atheris"):
        raise click.ClickException(
            "this needs clang and atheris: apt-get install clang; pip install -e '.[fuzz]'"
        )
    if replay and len(targets) != 1:
        raise click.UsageError("--replay needs the one target that the input is for")
    environment = sanitizer_environment(build_sanitized_copy())
    if replay:
        sys.exit(subprocess.call(worker(targets[0], replay), env=environment))
    passed = [fuzz(target, seconds, environment) for target in targets or TARGETS]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
