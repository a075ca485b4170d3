"""Files between this bncd and one of 0.1.0, each way. A case is the path of that program."""

import filecmp
import subprocess

from tools.endpoints.files import make_file
from tools.endpoints.rig import BNCD, LOOPBACK, Rig, wait_for_port, wait_until
from tools.endpoints.small_files import contents, make_tree


def start_destination(rig, program):
    flags = ["--metrics=off", f"--listen={LOOPBACK}:{rig.ports[1]}", "--receive-dir", rig.inbox]
    node = rig.far.start(*program, "run", *rig.flags, *flags, stderr=subprocess.DEVNULL)
    wait_for_port(rig.far, rig.ports[1])
    return node


def start_sender(rig, program, *arguments, **options):
    command = [*program, "send", *rig.flags, f"--next={LOOPBACK}:{rig.next_ports[0]}", *arguments]
    return rig.near.start(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)


def send(rig, program, *arguments, piped=None):
    sender = start_sender(rig, program, *arguments, stdin=subprocess.PIPE)
    said, _ = sender.communicate(piped, timeout=120)
    return sender.returncode, said


def row(case, said, met):
    return {"case": case, "said": said.splitlines()[-1], "met": met}


def plain_files(rig, sender, case):
    paths = make_tree(rig.folder / "tree", 40, 500)
    status, said = send(rig, sender, *paths)
    return row(case, said, status == 0 and contents(rig.inbox) == contents(rig.folder / "tree"))


def resume(before, after, case, seed):
    """Each of the two is a sender's program and a destination's."""
    with Rig("mild", hops=1, mbit=8, seed=seed) as rig:
        path = make_file(rig, 5)
        processes = start_destination(rig, before[1]), start_sender(rig, before[0], path)
        wait_until(lambda: any(rig.inbox.glob("*.state")), "a checkpoint")
        for process in processes:
            process.kill()
            process.wait()
        start_destination(rig, after[1])
        status, said = send(rig, after[0], path)
        is_stored = status == 0 and filecmp.cmp(path, rig.inbox / path.name, shallow=False)
        return row(case, said, is_stored and "was already there" in said)


def run(programs, seed):
    for old in ([program] for program in programs):
        with Rig("mild", hops=1, seed=seed) as rig:
            start_destination(rig, BNCD)
            yield plain_files(rig, old, "files from the old")
        with Rig("mild", hops=1, seed=seed) as rig:
            start_destination(rig, old)
            yield plain_files(rig, BNCD, "files to the old")
            status, said = send(rig, BNCD, "-", "--as", "piped", piped="text")
            yield row("a pipe to the old", said, status == 0 and (rig.inbox / "piped").read_text() == "text")
            status, said = send(rig, BNCD, rig.folder / "tree")
            yield row("a tree to the old", said, status == 1 and said.count("takes no folders") == 1)
        yield resume((old, old), (BNCD, BNCD), "resumed after an upgrade", seed)
        yield resume((old, old), (old, BNCD), "resumed after the destination's upgrade", seed)
        yield resume((BNCD, BNCD), (old, old), "resumed after a rollback", seed)
