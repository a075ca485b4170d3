"""Runs the recipes of docs/start.md as they stand there, and checks what arrives."""

import filecmp
import random
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

from bncd.lab.machine import LabError, wait_until
from bncd.lab.scenario import Link, Scenario
from bncd.lab.wire import wifi
from tools.endpoints.rig import wait_for_port
from tools.endpoints.site import Site, lose, obstacle

RECIPES_PAGE = Path(__file__).parents[2] / "docs" / "start.md"
LOSS_PERCENT = 30
FRAMES = 250
READINGS = 2000  # more than Mosquitto keeps by default
TYPING_SECONDS = 1.0  # after a command that runs on in the background
DECODER = "ffprobe -v error -count_frames -show_entries stream=nb_read_frames -of default=nw=1:nk=1"
COMMAND = re.compile(r"(?m)^.*<<END\n(?s:.*?)^END$|^.+")  # a line, with its here-document if it has one
STAND_INS = {
    "sudo": 'exec "$@"',
    "bncd": f'exec {sys.executable} -m bncd "$@"',
    "scp": 'cp -p "$1" "../${2%%.*}"',
    # As root it would change to a user that the namespace lacks.
    "mosquitto": 'PATH=${PATH#*:} exec unshare --map-user=1000 mosquitto "$@"',
}
WHO_ASKS = """
import http.server, socket
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200), self.end_headers(), self.wfile.write(self.client_address[0].encode())
http.server.HTTPServer.address_family = socket.AF_INET6
http.server.HTTPServer(("::", 80), Handler).serve_forever()
"""


def commands(heading):
    """Each command of a section, after the name of its host, which a comment gives."""
    (section,) = (
        each for each in re.split(r"(?m)^###? ", RECIPES_PAGE.read_text()) if each.startswith(heading)
    )
    host = None
    for block in re.findall(r"(?s)```sh\n(.*?)```", section):
        for line in COMMAND.findall(block.replace("\\\n", "")):
            if line.startswith("# "):
                host = line.split()[1]
            else:
                yield host, line


class Kitchen(Site):
    """A site on which the recipes' commands can be typed."""

    def __init__(self):
        super().__init__()
        self.said, self.running = {}, {}  # by host: its latest command's output; its latest in the background
        self._programs = self.folder / "bin"
        self._programs.mkdir()
        for name, script in STAND_INS.items():
            (self._programs / name).write_text(f"#!/bin/sh\n{script}\n")
            (self._programs / name).chmod(0o755)
        lose(self.parent, "forward", "meta l4proto udp", LOSS_PERCENT)

    def chain(self):
        near, _, far = map(self.host, ("near", "relay", "far"))
        self.follow("Recipes")
        return near, far

    def web_server(self):
        """It is example.com, and answers with the address that asks."""
        server = self.host("web")
        self.name("example.com", server.ipv4)
        server.spawn(sys.executable, "-uc", WHO_ASKS)
        wait_for_port(server, 80)
        return server

    def follow(self, heading):
        for name, line in commands(heading):
            self.type(self.hosts[name], line)

    def type(self, host, line):
        path = f"PATH={self._programs}:{host.environment['PATH']}"
        command = ["env", "-i", path, f"HOME={host.folder}", "PYTHONUNBUFFERED=1", "sh", "-c"]
        if line.endswith("&") or line.startswith("mavproxy"):  # which has a prompt of its own
            self.running[host.name] = host.spawn(
                *command, "exec " + line.removesuffix("&"), stdin=subprocess.PIPE
            )
            if "bncd run" in line:
                host.ready()
            time.sleep(TYPING_SECONDS)
        else:
            self.said[host.name] = host.output(*command, line)


def _recording(kitchen, host):
    kitchen.running[host.name].wait(30)
    decoded = host.run(*shlex.split(DECODER), "recording.ts")
    frames, errors = int(decoded.stdout.split()[0]), len(decoded.stderr.splitlines())
    return {"frames": frames, "errors": errors, "met": (frames, errors) == (FRAMES, 0)}


def _random_file(path, megabytes):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(random.Random(1).randbytes(megabytes * 1_000_000))
    return path


def video(kitchen):
    _, far = kitchen.chain()
    kitchen.follow("A video stream")
    return _recording(kitchen, far)


def multicast(kitchen):
    near, far = kitchen.chain()
    kitchen.device("camera", near, 1)
    screen = kitchen.device("screen", far, 2)
    kitchen.follow("Multicast video")
    return _recording(kitchen, screen)


def mavlink(kitchen):
    """The parameters must arrive again after both programs on the ground have been restarted."""
    near, far = kitchen.chain()
    autopilot = kitchen.device("autopilot", far, 1)
    python = Path(shutil.which("mavproxy.py")).read_text().splitlines()[0].removeprefix("#!").split()
    autopilot.spawn(*python, Path(__file__).with_name("autopilot.py"))
    wait_for_port(autopilot, 14550)

    lines = list(commands("MAVLink"))
    for times, wanted in enumerate(({"near", "far"}, {"near"}), 1):
        started = []
        for name, line in (each for each in lines if each[0] in wanted):
            kitchen.type(kitchen.hosts[name], line)
            started += [kitchen.running[name]] if name == "near" else []
        near.logs("Received 200 parameters", times)
        for process in started:
            process.kill()
            process.wait()
    return {"downloads": near.log.count("Received 200 parameters"), "met": True}


def file(kitchen):
    near, far = kitchen.chain()
    path = _random_file(near.folder / "survey.tar", 8)
    kitchen.follow("A file")
    return {"said": kitchen.said["near"], "met": filecmp.cmp(path, far.folder / "inbox" / path.name, False)}


def web(kitchen):
    near, far = kitchen.chain()
    path = _random_file(far.folder / "site" / "index.html", 2)
    kitchen.follow("A web page")
    return {"met": filecmp.cmp(path, near.folder / path.name, shallow=False)}


def hub(kitchen):
    kitchen.host("hub"), kitchen.host("laptop")
    kitchen.device("printer", kitchen.host("shed"), 7)
    kitchen.follow("A hub")
    losses = {name: re.search(r"\S+ packet loss", kitchen.said[name])[0] for name in ("hub", "laptop")}
    return losses | {"met": set(losses.values()) == {"0% packet loss"}}


def vpn(kitchen):
    """The web server must see the far host's address, in both IP versions."""
    near, far = kitchen.chain()
    server = kitchen.web_server()
    kitchen.follow("A full VPN")
    seen = [kitchen.said["near"], near.output("curl", "--noproxy", "*", "-fsS", f"http://[{server.ipv6}]/")]
    return {"seen_as": seen, "met": seen == [f"::ffff:{far.ipv4}", far.ipv6]}


def _readings_across_an_outage(kitchen, gate, vps):
    """The bridge must lose its connection, or TCP's own retries would carry the readings."""

    def arrived():
        return list(dict.fromkeys((vps.folder / "readings").read_text().split()))

    wait_until(arrived, "the first reading")
    radio = kitchen.wires["gate", "mast"], kitchen.wires["mast", "gate"]
    for wire in radio:
        wire.cut()
    vps.logs("has exceeded timeout")
    gate.sh(f"seq {READINGS} | mosquitto_pub -q 1 -t sensors/gate/count -l")
    broker = kitchen.running["gate"]
    broker.terminate()
    broker.wait()
    kitchen.type(gate, "mosquitto -c bridge.conf &")
    for wire in radio:
        wire.cut(is_cut=False)
    wait_until(lambda: "1" in arrived(), "the bridge to return")
    wait_until(lambda: str(READINGS) in arrived(), "the last reading")
    return arrived()[1:]


def site(kitchen):
    """The gate hears only the mast. Each member has its own hosts file, and so must learn names itself."""
    kitchen.web_server(), kitchen.host("laptop")
    vps, house = kitchen.host("vps"), kitchen.host("house", uplink="eth1")
    mast, gate = (kitchen.host(name, is_routed=False) for name in ("mast", "gate"))
    desk = kitchen.device("desk", house, 7)
    kitchen.name("vps.example", vps.ipv4)
    for member in (vps, house, mast, gate):
        kitchen.give_own_hosts_file(member)
    kitchen.lay(Scenario(links=[Link("gate", "mast", wifi(loss=0.3)), Link("mast", "house", wifi())]))

    kitchen.follow("A whole site")
    picture = _recording(kitchen, desk)
    seen = {kitchen.said["desk"], gate.output("curl", "--noproxy", "*", "-fsS", "http://example.com/")}
    readings = _readings_across_an_outage(kitchen, gate, vps)
    is_whole = readings == [str(number + 1) for number in range(READINGS)]
    is_met = picture["met"] and seen == {f"::ffff:{vps.ipv4}"} and is_whole
    return picture | {"seen_as": sorted(seen), "readings": len(readings), "met": is_met}


RECIPES = {
    video: ["ffmpeg", "ffprobe"],
    multicast: ["ffmpeg", "ffprobe"],
    mavlink: ["mavproxy.py"],
    file: [],
    web: ["python3"],
    hub: [],
    vpn: [],
    site: ["ffmpeg", "ffprobe", "mosquitto", "mosquitto_pub", "mosquitto_sub"],
}


def run(names, _seed):
    for recipe in (each for each in RECIPES if not names or each.__name__ in names):
        if reason := obstacle("curl", "nft", *RECIPES[recipe]):
            raise SystemExit(f"the recipe {recipe.__name__} {reason}")
        with Kitchen() as kitchen:
            try:
                yield {"recipe": recipe.__name__} | recipe(kitchen)
            except (LabError, TimeoutError, subprocess.TimeoutExpired) as error:
                raise SystemExit(f"{kitchen.logs()}the recipe {recipe.__name__} failed: {error}") from None
