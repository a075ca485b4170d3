#!/usr/bin/env python3
"""Writes compose.yaml, beside this file, for a chain of any number of hops."""

import argparse
from pathlib import Path

MOST_HOPS = 32  # bncd's own limit
FIRST_PAGE_PORT = 4300
DEFAULT_CHANNEL = "loss gemodel 2% 20% 90% 1% delay 5ms rate 10mbit"

HEAD = """\
# A chain of {hops} lossy hops. write-compose.py writes this file; docs/deploying.md explains it.
name: bncd

x-lab: &lab
  image: bncd-lab
  pull_policy: never
  depends_on:
    key:
      condition: service_completed_successfully
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *lab
  user: root
  cap_add: [NET_ADMIN, SETGID, SETUID]
  entrypoint: [lab-node]
  restart: on-failure
  volumes: ["key:/var/lib/bncd:ro"]
  env_file: [{{path: nodes.env, required: false}}]

x-settings: &settings
  BNCD_KEY_FILE: /var/lib/bncd/key
  BNCD_METRICS: 0.0.0.0:4257
  BNCD_RATE: ${{RATE:-auto}}

services:
  key:
    <<: *lab
    build: {{context: .., target: lab, args: {{BASE_IMAGE: "${{BASE_IMAGE:-debian:bookworm-slim}}"}}}}
    depends_on: []
    command: [sh, -c, "test -e key || bncd keygen key"]
    volumes: ["key:/var/lib/bncd"]
    network_mode: none
    healthcheck: {{disable: true}}
"""

TAIL = """
  traffic:
    <<: *lab
    depends_on:  # or what it sends into half a chain would count as missing
{healthy_nodes}
    command: [traffic.py, source, "source:5000", --await-path, "source:4257",
              --per-second, "${{DATAGRAMS_PER_SECOND:-300}}"]
    restart: on-failure
    healthcheck: {{disable: true}}

  sink:
    <<: *lab
    command: [traffic.py, sink, "0.0.0.0:5001"]
    healthcheck: {{disable: true}}

  prometheus:
    image: ${{PROMETHEUS_IMAGE:-prom/prometheus:v2.53.4}}
    ports: ["127.0.0.1:${{PROMETHEUS_PORT:-9090}}:9090"]
    volumes:
      - prometheus:/prometheus
      - ./prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
    configs: [{{source: nodes, target: /etc/prometheus/nodes.yml}}]

  grafana:
    image: ${{GRAFANA_IMAGE:-grafana/grafana:11.6.0}}
    ports: ["127.0.0.1:${{GRAFANA_PORT:-3000}}:3000"]
    environment:
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/bncd.json
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/bncd.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/bncd.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/bncd.json:ro

configs:
  nodes:
    content: |
{targets}

volumes:
  key:
  prometheus:

networks:
{networks}
"""


def subnet(link: int) -> str:
    return f"${{SUBNETS:-10.242}}.{link}"


def channel(link: int) -> str:
    return f"${{LINK{link}:-${{LINKS:-{DEFAULT_CHANNEL}}}}}"


def node_service(names: list[str], position: int) -> str:
    """Link n joins node n - 1, at address 2, to node n, at address 3. Docker keeps address 1."""
    command, settings, labels, networks, hosts = [], [], [], [], []
    if position == 0:
        command.append('--app-listen, "0.0.0.0:5000"')
    else:
        link = position
        settings += [f"PREVIOUS_ADDRESS: {subnet(link)}.2", f"PREVIOUS_CHANNEL: {channel(link)}"]
        labels.append(f"bncd.link{link}: {subnet(link)}.2")
        networks.append(f'link{link}: {{ipv4_address: "{subnet(link)}.3"}}')
    if position == len(names) - 1:
        command.append('--app-target, "${APP_TARGET:-sink:5001}"')
    else:
        link, following = position + 1, names[position + 1]
        command.append(f"--next, {following}")
        settings += [f"NEXT_ADDRESS: {subnet(link)}.3", f"NEXT_CHANNEL: {channel(link)}"]
        labels.append(f"bncd.link{link}: {subnet(link)}.3")
        networks.append(f'link{link}: {{ipv4_address: "{subnet(link)}.2"}}')
        hosts.append(f'"{following}:{subnet(link)}.3"')  # or the name might lead round the lossy link

    ports = [f'"127.0.0.1:{FIRST_PAGE_PORT + position}:4257"']
    if position == 0:
        ports.append('"127.0.0.1:${APP_PORT:-5000}:5000/udp"')
    sections = {
        "environment": ["<<: *settings", *settings],
        "labels": labels,
        "networks": ["default:", *networks],
    }
    lines = ["", f"  {names[position]}:", "    <<: *node", f"    command: [{', '.join(command)}]"]
    lines.append(f"    ports: [{', '.join(ports)}]")
    if hosts:
        lines.append(f"    extra_hosts: [{', '.join(hosts)}]")
    for title, entries in sections.items():
        lines += [f"    {title}:", *(f"      {entry}" for entry in entries)]
    return "\n".join(lines) + "\n"


def compose_file(hops: int) -> str:
    names = ["source", *(f"relay{number}" for number in range(1, hops)), "destination"]
    targets = [f'      - {{targets: ["{name}:4257"], labels: {{instance: {name}}}}}' for name in names]
    healthy_nodes = [f"      {name}: {{condition: service_healthy}}" for name in names]
    networks = [
        f'  link{link}: {{internal: true, ipam: {{config: [{{subnet: "{subnet(link)}.0/29"}}]}}}}'
        for link in range(1, hops + 1)
    ]
    return (
        HEAD.format(hops=hops)
        + "".join(node_service(names, position) for position in range(len(names)))
        + TAIL.format(
            healthy_nodes="\n".join(healthy_nodes), targets="\n".join(targets), networks="\n".join(networks)
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hops", type=int, help=f"the number of links, 1 to {MOST_HOPS}")
    hops = parser.parse_args().hops
    if not 1 <= hops <= MOST_HOPS:
        parser.error(f"a chain has 1 to {MOST_HOPS} hops")
    Path(__file__).with_name("compose.yaml").write_text(compose_file(hops))


if __name__ == "__main__":
    main()
