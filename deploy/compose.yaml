# A chain of 3 lossy hops. write-compose.py writes this file; docs/deploying.md explains it.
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
  env_file: [{path: nodes.env, required: false}]

x-settings: &settings
  BNCD_KEY_FILE: /var/lib/bncd/key
  BNCD_METRICS: 0.0.0.0:4257
  BNCD_RATE: ${RATE:-auto}

services:
  key:
    <<: *lab
    build: {context: .., target: lab, args: {BASE_IMAGE: "${BASE_IMAGE:-debian:bookworm-slim}"}}
    depends_on: []
    command: [sh, -c, "test -e key || bncd keygen key"]
    volumes: ["key:/var/lib/bncd"]
    network_mode: none
    healthcheck: {disable: true}

  source:
    <<: *node
    command: [--app-listen, "0.0.0.0:5000", --next, relay1]
    ports: ["127.0.0.1:4300:4257", "127.0.0.1:${APP_PORT:-5000}:5000/udp"]
    extra_hosts: ["relay1:${SUBNETS:-10.242}.1.3"]
    environment:
      <<: *settings
      NEXT_ADDRESS: ${SUBNETS:-10.242}.1.3
      NEXT_CHANNEL: ${LINK1:-${LINKS:-loss gemodel 2% 20% 90% 1% delay 5ms rate 10mbit}}
    labels:
      bncd.link1: ${SUBNETS:-10.242}.1.3
    networks:
      default:
      link1: {ipv4_address: "${SUBNETS:-10.242}.1.2"}

  relay1:
    <<: *node
    command: [--next, relay2]
    ports: ["127.0.0.1:4301:4257"]
    extra_hosts: ["relay2:${SUBNETS:-10.242}.2.3"]
    environment:
      <<: *settings
      PREVIOUS_ADDRESS: ${SUBNETS:-10.242}.1.2
      PREVIOUS_CHANNEL: ${LINK1:-${LINKS:-loss gemodel 2% 20% 90% 1% delay 5ms rate 10mbit}}
      NEXT_ADDRESS: ${SUBNETS:-10.242}.2.3
      NEXT_CHANNEL: ${LINK2:-${LINKS:-loss gemodel 2% 20% 90% 1% delay 5ms rate 10mbit}}
    labels:
      bncd.link1: ${SUBNETS:-10.242}.1.2
      bncd.link2: ${SUBNETS:-10.242}.2.3
    networks:
      default:
      link1: {ipv4_address: "${SUBNETS:-10.242}.1.3"}
      link2: {ipv4_address: "${SUBNETS:-10.242}.2.2"}

  relay2:
    <<: *node
    command: [--next, destination]
    ports: ["127.0.0.1:4302:4257"]
    extra_hosts: ["destination:${SUBNETS:-10.242}.3.3"]
    environment:
      <<: *settings
      PREVIOUS_ADDRESS: ${SUBNETS:-10.242}.2.2
      PREVIOUS_CHANNEL: ${LINK2:-${LINKS:-loss gemodel 2% 20% 90% 1% delay 5ms rate 10mbit}}
      NEXT_ADDRESS: ${SUBNETS:-10.242}.3.3
      NEXT_CHANNEL: ${LINK3:-${LINKS:-loss gemodel 2% 20% 90% 1% delay 5ms rate 10mbit}}
    labels:
      bncd.link2: ${SUBNETS:-10.242}.2.2
      bncd.link3: ${SUBNETS:-10.242}.3.3
    networks:
      default:
      link2: {ipv4_address: "${SUBNETS:-10.242}.2.3"}
      link3: {ipv4_address: "${SUBNETS:-10.242}.3.2"}

  destination:
    <<: *node
    command: [--app-target, "${APP_TARGET:-sink:5001}"]
    ports: ["127.0.0.1:4303:4257"]
    environment:
      <<: *settings
      PREVIOUS_ADDRESS: ${SUBNETS:-10.242}.3.2
      PREVIOUS_CHANNEL: ${LINK3:-${LINKS:-loss gemodel 2% 20% 90% 1% delay 5ms rate 10mbit}}
    labels:
      bncd.link3: ${SUBNETS:-10.242}.3.2
    networks:
      default:
      link3: {ipv4_address: "${SUBNETS:-10.242}.3.3"}

  traffic:
    <<: *lab
    depends_on:  # or what it sends into half a chain would count as missing
      source: {condition: service_healthy}
      relay1: {condition: service_healthy}
      relay2: {condition: service_healthy}
      destination: {condition: service_healthy}
    command: [traffic.py, source, "source:5000", --await-path, "source:4257",
              --per-second, "${DATAGRAMS_PER_SECOND:-300}"]
    restart: on-failure
    healthcheck: {disable: true}

  sink:
    <<: *lab
    command: [traffic.py, sink, "0.0.0.0:5001"]
    healthcheck: {disable: true}

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v2.53.4}
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - prometheus:/prometheus
      - ./prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
    configs: [{source: nodes, target: /etc/prometheus/nodes.yml}]

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.6.0}
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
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
      - {targets: ["source:4257"], labels: {instance: source}}
      - {targets: ["relay1:4257"], labels: {instance: relay1}}
      - {targets: ["relay2:4257"], labels: {instance: relay2}}
      - {targets: ["destination:4257"], labels: {instance: destination}}

volumes:
  key:
  prometheus:

networks:
  link1: {internal: true, ipam: {config: [{subnet: "${SUBNETS:-10.242}.1.0/29"}]}}
  link2: {internal: true, ipam: {config: [{subnet: "${SUBNETS:-10.242}.2.0/29"}]}}
  link3: {internal: true, ipam: {config: [{subnet: "${SUBNETS:-10.242}.3.0/29"}]}}
