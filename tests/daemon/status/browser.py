"""A headless Chromium, driven by its own DevTools protocol over two pipes."""

import base64
import itertools
import json
import socket
import subprocess

from tests.daemon.harness import HOST, eventually

ANSWER_SECONDS = 120  # it starts slowly on a busy machine
FLAGS = [
    "--headless",
    "--no-sandbox",
    "--no-proxy-server",
    "--disable-background-networking",
    f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}",
    "--remote-debugging-pipe",
]


class Browser:
    def __init__(self, folder):
        self.errors = []  # that the page's scripts have thrown, or that its drawings have caused
        self._pipe, theirs = socket.socketpair()
        self._pipe.settimeout(ANSWER_SECONDS)
        with theirs:  # it reads descriptor 3 and writes 4
            command = ["sh", "-c", 'exec chromium "$@" 3<&0 4<&0', "sh", *FLAGS, f"--user-data-dir={folder}"]
            self._process = subprocess.Popen(command, stdin=theirs, stderr=subprocess.DEVNULL)
        self._numbers, self._unread, self._session = itertools.count(1), b"", {}
        tab = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **tab)
        self._call("Runtime.enable")
        self._call("Log.enable")

    def open(self, port, width=1280, *, dark=False):
        self._call(
            "Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False
        )
        scheme = {"name": "prefers-color-scheme", "value": "dark" if dark else "light"}
        self._call("Emulation.setEmulatedMedia", features=[scheme])
        self._call("Page.navigate", url=f"http://{HOST}:{port}/")

    def evaluate(self, expression):
        return self._call("Runtime.evaluate", expression=expression, returnByValue=True)["result"].get(
            "value"
        )

    def text(self, selector):
        """What a reader sees of the elements that match."""
        visible = f"[...document.querySelectorAll({selector!r})].filter((one) => one.checkVisibility())"
        return self.evaluate(f"{visible}.map((one) => one.innerText).join()") or ""

    def shows(self, selector, words):
        eventually(lambda: words in self.text(selector), f"{words!r} in {selector}")

    def photograph(self, path, most_height=4000, scale=1):
        width, height = self.evaluate("[innerWidth, document.documentElement.scrollHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": min(height, most_height), "scale": scale}
        picture = self._call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)
        path.write_bytes(base64.b64decode(picture["data"]))

    def close(self):
        self._pipe.close()  # at which it ends, with all its helpers
        self._process.wait(ANSWER_SECONDS)

    def _call(self, method, **parameters):
        number = next(self._numbers)
        request = {"id": number, "method": method, "params": parameters, **self._session}
        self._pipe.sendall(json.dumps(request).encode() + b"\0")
        while (message := self._receive()).get("id") != number:
            if message.get("method") == "Runtime.exceptionThrown":
                self.errors.append(message["params"]["exceptionDetails"])
            if (
                message.get("method") == "Log.entryAdded"
                and message["params"]["entry"]["source"] != "network"
            ):
                self.errors.append(message["params"]["entry"])
        return message["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            more = self._pipe.recv(1 << 20)
            assert more, "the browser has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
