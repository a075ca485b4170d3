"""The recipes of docs/recipes.md, over 4 harsh hops."""

import filecmp
import sys

from tools.endpoints.files import make_file
from tools.endpoints.hosts import obstacle
from tools.endpoints.rig import FAR_IPV4, FAR_IPV6, Rig, wait_for_port

VIDEO_SECONDS, FRAME_RATE = 10, 25
CAMERA = f"""ffmpeg -re -f lavfi -i testsrc2=size=640x360:rate={FRAME_RATE} -t {VIDEO_SECONDS}
    -c:v libx264 -preset ultrafast -tune zerolatency -g {FRAME_RATE} -b:v 2M -maxrate 2M -bufsize 1M
    -f mpegts udp://127.0.0.1:5000?pkt_size=1316"""
RECORDER = "ffmpeg -i udp://127.0.0.1:5001?timeout=5000000 -c copy"
DECODER = "ffprobe -v error -count_frames -show_entries stream=nb_read_frames -of default=nw=1:nk=1"


def video(rig):
    rig.start_nodes(far=["--app-target=127.0.0.1:5001"], near=["--app-listen=127.0.0.1:5000"])
    recorder = rig.far.start(*RECORDER.split(), rig.folder / "recording.ts", "-loglevel", "fatal")
    wait_for_port(rig.far, 5001)
    rig.near.output(*CAMERA.split())
    recorder.wait(30)
    decoded = rig.far.run(*DECODER.split(), rig.folder / "recording.ts")
    frames, errors = int(decoded.stdout.split()[0]), len(decoded.stderr.splitlines())
    return {"frames": frames, "errors": errors, "met": (frames, errors) == (VIDEO_SECONDS * FRAME_RATE, 0)}


def file(rig):
    path = make_file(rig, 8)
    rig.start_nodes(far=["--receive-dir", rig.inbox])
    sender = rig.send(path)
    said, _ = sender.communicate(timeout=120)
    return {"said": said, "met": sender.returncode == 0 and filecmp.cmp(path, rig.inbox / path.name, False)}


def web(rig):
    path, copy = make_file(rig, 2), rig.folder / "copy"
    rig.start_ip_tunnel()
    with (rig.folder / "web.log").open("w") as log:
        server = [sys.executable, "-m", "http.server", 8000, "--bind", FAR_IPV4, "--directory", rig.folder]
        rig.far.start(*server, stdout=log, stderr=log)
    wait_for_port(rig.far, 8000)
    curl = ["curl", "--noproxy", "*", "-fo", copy, "-w", "%{time_total}"]
    seconds = float(rig.near.output(*curl, f"http://{FAR_IPV4}:8000/{path.name}"))
    ping = rig.near.output("ping", "-c", 3, FAR_IPV6).splitlines()[-2:]
    return {"seconds": seconds, "ping": ping, "met": filecmp.cmp(path, copy, shallow=False)}


RECIPES = {"video": (video, ["ffmpeg", "ffprobe"]), "file": (file, []), "web": (web, ["curl"])}


def run(names, seed):
    for name in names or RECIPES:
        recipe, programs = RECIPES[name]
        if reason := obstacle(*programs):
            raise SystemExit(reason)
        with Rig("harsh", isolated=True, seed=seed) as rig:
            yield {"recipe": name} | recipe(rig)
