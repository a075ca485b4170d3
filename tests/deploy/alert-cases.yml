rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: each outage fires one alert at an end, and none at a relay
    interval: 1m
    input_series:
      - {series: 'bncd_path_up{instance="a", tunnel="cut"}', values: 0x10}
      - {series: 'bncd_tunnel_state{instance="a", tunnel="cut", state="failing"}', values: 1x10}
      - {series: 'bncd_tunnel_fault{instance="a", tunnel="cut", fault="path"}', values: 1x10}
      - {series: 'bncd_path_up{instance="a", tunnel="deaf"}', values: 1x10}
      - {series: 'bncd_tunnel_state{instance="a", tunnel="deaf", state="failing"}', values: 1x10}
      - {series: 'bncd_tunnel_fault{instance="a", tunnel="deaf", fault="application"}', values: 1x10}
      - {series: 'bncd_path_up{instance="a", tunnel="slow"}', values: 1x10}
      - {series: 'bncd_tunnel_state{instance="a", tunnel="slow", state="failing"}', values: 1x10}
      - {series: 'bncd_tunnel_fault{instance="a", tunnel="slow", fault="latency"}', values: 1x10}
      - {series: 'bncd_tunnel_state{instance="a", tunnel="full", state="failing"}', values: 0x10}
      - {series: 'bncd_tunnel_fault{instance="a", tunnel="full", fault="overload"}', values: 1x10}
      - {series: 'bncd_tunnel_info{instance="b", tunnel="cut", role="relay"}', values: 1x10}
      - {series: 'bncd_tunnel_state{instance="b", tunnel="cut", state="failing"}', values: 1x10}
      - {series: 'bncd_tunnel_fault{instance="b", tunnel="cut", fault="path"}', values: 1x10}
      - {series: 'bncd_tunnel_info{instance="b", tunnel="deaf", role="relay"}', values: 1x10}
      - {series: 'bncd_tunnel_fault{instance="b", tunnel="deaf", fault="application"}', values: 1x10}
    alert_rule_test:
      - eval_time: 2m
        alertname: BncdPathDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, tunnel: cut}
            exp_annotations: {summary: Tunnel cut does not get from a to its destination}
      - eval_time: 2m
        alertname: BncdApplicationDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, tunnel: deaf, fault: application}
            exp_annotations: {summary: a says that the application behind tunnel deaf gets no data}
      - eval_time: 2m
        alertname: BncdNotDelivering
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, tunnel: slow, fault: latency}
            exp_annotations: {summary: Tunnel slow is not delivering; a blames the latency}

  - name: a path that is down while another works
    interval: 1m
    input_series:
      - {series: 'bncd_path_up{instance="a", tunnel="bond"}', values: 1x10}
      - {series: 'bncd_subflow_state{instance="a", tunnel="bond", path="lte", state="down"}', values: 1x10}
      - {series: 'bncd_subflow_state{instance="a", tunnel="bond", path="roof", state="down"}', values: 0x10}
      - {series: 'bncd_path_up{instance="a", tunnel="cut"}', values: 0x10}
      - {series: 'bncd_subflow_state{instance="a", tunnel="cut", path="roof", state="down"}', values: 1x10}
    alert_rule_test:
      - eval_time: 6m
        alertname: BncdOnePathDown
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, tunnel: bond, path: lte, state: down}
            exp_annotations: {summary: Tunnel bond at a has lost its path by lte}

  - name: a bad link, but not a merely harsh one or the old figure of a silent one
    interval: 1m
    input_series:
      - {series: 'bncd_link_loss_ratio{instance="a", peer="bad", direction="in"}', values: 0.8x10}
      - {series: 'bncd_link_silent_seconds{instance="a", peer="bad"}', values: 0x10}
      - {series: 'bncd_link_loss_ratio{instance="a", peer="harsh", direction="in"}', values: 0.45x10}
      - {series: 'bncd_link_silent_seconds{instance="a", peer="harsh"}', values: 0x10}
      - {series: 'bncd_link_loss_ratio{instance="a", peer="gone", direction="in"}', values: 0.9x10}
      - {series: 'bncd_link_silent_seconds{instance="a", peer="gone"}', values: 0+60x10}
    alert_rule_test:
      - eval_time: 6m
        alertname: BncdLinkBad
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, peer: bad, direction: in}
            exp_annotations: {summary: a misses 80% of the packets from bad}

  - name: a conflict in the mesh that lasts
    interval: 1m
    input_series:
      - {series: 'bncd_mesh_problems{instance="a"}', values: 1x10}
      - {series: 'bncd_mesh_problems{instance="b"}', values: 0 0 0 0 0 1 1}
    alert_rule_test:
      - eval_time: 6m
        alertname: BncdMeshProblem
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a sees a conflict in the mesh; its page says which}

  - name: a node that stays away, not one that misses a scrape
    interval: 1m
    input_series:
      - {series: 'up{job="bncd", instance="gone"}', values: 1 0x10}
      - {series: 'up{job="bncd", instance="blinked"}', values: 1 1 1 1 1 0 1}
      - {series: 'up{job="other", instance="stranger"}', values: 0x10}
    alert_rule_test:
      - eval_time: 5m
        alertname: BncdNodeDown
        exp_alerts:
          - exp_labels: {severity: critical, job: bncd, instance: gone}
            exp_annotations: {summary: gone does not answer Prometheus}

  - name: a silent peer, but not a one-way link or a caller
    interval: 1m
    input_series:
      - {series: 'bncd_link_silent_seconds{instance="a", peer="roof"}', values: 0+60x10}
      - {series: 'bncd_link_feedback{instance="a", peer="roof"}', values: 1x10}
      - {series: 'bncd_link_silent_seconds{instance="a", peer="diode"}', values: 0+60x10}
      - {series: 'bncd_link_feedback{instance="a", peer="diode"}', values: 0x10}
      - {series: 'bncd_link_silent_seconds{instance="a", peer="caller-1"}', values: 0+60x10}
      - {series: 'bncd_link_feedback{instance="a", peer="caller-1"}', values: 1x10}
      - {series: 'bncd_link_silent_seconds{instance="a", peer="chatty"}', values: 1x10}
      - {series: 'bncd_link_feedback{instance="a", peer="chatty"}', values: 1x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: BncdPeerSilent, exp_alerts: []}
      - eval_time: 3m
        alertname: BncdPeerSilent
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, peer: roof}
            exp_annotations: {summary: a hears nothing from roof}

  - name: a dead tunnel, but not an idle one or one whose far end is not watched
    interval: 1m
    input_series:
      - {series: 'bncd_datagrams_accepted_total{instance="a", tunnel="dead"}', values: 0+600x10}
      - {series: 'bncd_datagrams_delivered_total{instance="b", tunnel="dead"}', values: 7x10}
      - {series: 'bncd_tunnel_info{instance="b", tunnel="dead", role="destination"}', values: 1x10}
      - {series: 'bncd_datagrams_accepted_total{instance="a", tunnel="well"}', values: 0+600x10}
      - {series: 'bncd_datagrams_delivered_total{instance="a", tunnel="well"}', values: 0x10}
      - {series: 'bncd_datagrams_delivered_total{instance="b", tunnel="well"}', values: 0+600x10}
      - {series: 'bncd_tunnel_info{instance="b", tunnel="well", role="destination"}', values: 1x10}
      - {series: 'bncd_datagrams_accepted_total{instance="a", tunnel="idle"}', values: 7x10}
      - {series: 'bncd_datagrams_delivered_total{instance="b", tunnel="idle"}', values: 7x10}
      - {series: 'bncd_tunnel_info{instance="b", tunnel="idle", role="destination"}', values: 1x10}
      - {series: 'bncd_datagrams_accepted_total{instance="a", tunnel="unwatched"}', values: 0+600x10}
      - {series: 'bncd_datagrams_delivered_total{instance="a", tunnel="unwatched"}', values: 0x10}
      - {series: 'bncd_tunnel_info{instance="a", tunnel="unwatched", role="source"}', values: 1x10}
    alert_rule_test:
      - eval_time: 6m
        alertname: BncdNothingDelivered
        exp_alerts:
          - exp_labels: {severity: critical, tunnel: dead}
            exp_annotations: {summary: Tunnel dead takes data and delivers none}

  - name: lost and shed data, above one percent only
    interval: 1m
    input_series:
      - {series: 'bncd_datagrams_lost_total{instance="b", tunnel="poor"}', values: 0+50x20}
      - {series: 'bncd_datagrams_delivered_total{instance="b", tunnel="poor"}', values: 0+950x20}
      - {series: 'bncd_datagrams_lost_total{instance="b", tunnel="fair"}', values: 0+5x20}
      - {series: 'bncd_datagrams_delivered_total{instance="b", tunnel="fair"}', values: 0+995x20}
      - {series: 'bncd_datagrams_lost_total{instance="b", tunnel="idle"}', values: 0x20}
      - {series: 'bncd_datagrams_delivered_total{instance="b", tunnel="idle"}', values: 0x20}
      - {series: 'bncd_datagrams_shed_total{instance="a", tunnel="poor"}', values: 0+200x20}
      - {series: 'bncd_datagrams_accepted_total{instance="a", tunnel="poor"}', values: 0+1200x20}
      - {series: 'bncd_datagrams_shed_total{instance="a", tunnel="fair"}', values: 0+1x20}
      - {series: 'bncd_datagrams_accepted_total{instance="a", tunnel="fair"}', values: 0+1001x20}
    alert_rule_test:
      - eval_time: 12m
        alertname: BncdDataLost
        exp_alerts:
          - exp_labels: {severity: warning, instance: b, tunnel: poor}
            exp_annotations: {summary: b misses 5% of tunnel poor}
      - eval_time: 12m
        alertname: BncdDataShed
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, tunnel: poor}
            exp_annotations: {summary: a is offered more than tunnel poor can carry}

  - name: a wrong key, but not stray packets or other drops
    interval: 1m
    input_series:
      - {series: 'bncd_packets_dropped_total{instance="a", reason="unknown_key"}', values: 0+30x20}
      - {series: 'bncd_packets_dropped_total{instance="a", reason="authentication"}', values: 0x20}
      - {series: 'bncd_packets_dropped_total{instance="b", reason="authentication"}', values: 0+1x20}
      - {series: 'bncd_packets_dropped_total{instance="b", reason="expired"}', values: 0+600x20}
    alert_rule_test:
      - eval_time: 12m
        alertname: BncdAuthenticationFailing
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a keeps getting packets that its keys do not open}

  - name: a pacer 10 ms late, but not one that is 1 ms late
    interval: 1m
    input_series:
      - {series: 'bncd_link_pacing_lateness_seconds_sum{instance="a", peer="roof"}', values: 0+10x20}
      - {series: 'bncd_link_pacing_lateness_seconds_count{instance="a", peer="roof"}', values: 0+1000x20}
      - {series: 'bncd_link_pacing_lateness_seconds_sum{instance="b", peer="roof"}', values: 0+1x20}
      - {series: 'bncd_link_pacing_lateness_seconds_count{instance="b", peer="roof"}', values: 0+1000x20}
    alert_rule_test:
      - eval_time: 12m
        alertname: BncdPacerLate
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, peer: roof}
            exp_annotations: {summary: "a sends to roof late, and may be short of CPU"}

  - name: with no list of nodes, none can count as down
    interval: 1m
    input_series:
      - {series: 'up{job="bncd", instance="a"}', values: _ _ _ _ 1x4}
    alert_rule_test:
      - eval_time: 3m
        alertname: BncdNoNodes
        exp_alerts:
          - exp_labels: {severity: critical, job: bncd}
            exp_annotations: {summary: "Prometheus knows of no node; is the one that lists the members down?"}
      - eval_time: 5m
        alertname: BncdNoNodes
