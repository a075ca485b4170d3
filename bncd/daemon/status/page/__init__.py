"""The live page at `/`. It is served as one file, so that it works on a mesh with no internet."""

from pathlib import Path


def build() -> bytes:
    folder = Path(__file__).parent
    html = folder.joinpath("page.html").read_text("utf-8")
    for name in ("page.css", "charts.js", "page.js"):
        html = html.replace(f"/* {name} */", folder.joinpath(name).read_text("utf-8"))
    return html.encode()
