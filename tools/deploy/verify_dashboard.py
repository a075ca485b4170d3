#!/usr/bin/env python3
"""Checks that a Prometheus scrapes its whole chain, runs the alert rules, and answers every panel."""

import argparse
import json
from pathlib import Path
from urllib.error import HTTPError

from watching import ask_prometheus, wait_until

DASHBOARD = Path(__file__).parents[2] / "deploy/grafana/dashboard.json"
VARIABLES = {"$node": ".*", "$__rate_interval": "20s"}  # as Grafana fills them for a 5 s scrape


def queries():
    for panel in json.loads(DASHBOARD.read_text())["panels"]:
        for target in panel.get("targets", []):
            expression = target["expr"]
            for variable, value in VARIABLES.items():
                expression = expression.replace(variable, value)
            yield f"{panel['title']} ({target['legendFormat']})", expression


def complaints(prometheus, nodes, has_mesh):
    def values(expression):
        return [
            series["value"][1] for series in ask_prometheus(prometheus, "query", query=expression)["result"]
        ]

    if (up := values('up{job="bncd"}')) != ["1"] * nodes:
        yield f"of {nodes} nodes, Prometheus scrapes {up.count('1')}"
        return
    rules = [rule for group in ask_prometheus(prometheus, "rules")["groups"] for rule in group["rules"]]
    if not rules:
        yield "no alert rule is loaded"
    for rule in rules:
        if rule["health"] != "ok" or rule["state"] == "firing":
            yield f"{rule['name']} is {rule['state']}, and its health is {rule['health']}"
    for panel, expression in queries():
        try:
            found, may_be_empty = values(expression), "bncd_mesh_" in expression and not has_mesh
            if not (found or may_be_empty) or {"NaN", "+Inf", "-Inf"} & set(found):
                yield f"{panel} shows {found}: {expression}"
        except HTTPError as error:
            yield f"{panel} is refused: {error.read().decode()}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prometheus", metavar="HOST:PORT")
    parser.add_argument("--nodes", type=int, required=True)
    parser.add_argument(
        "--mesh", action="store_true", help="some are members, so the mesh's panels need data"
    )
    options = parser.parse_args()
    wait_until(lambda: complaints(options.prometheus, options.nodes, options.mesh), seconds=90)
    print(f"Prometheus scrapes {options.nodes} nodes, and answers all {len(list(queries()))} panel queries.")


if __name__ == "__main__":
    main()
