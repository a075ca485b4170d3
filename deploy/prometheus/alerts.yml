groups:
  - name: bncd
    rules:
      # The first three are the verdict's ways of failing. An outage fires one of them.
      - alert: BncdPathDown
        expr: bncd_path_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Tunnel {{ $labels.tunnel }} does not get from {{ $labels.instance }} to its destination"

      - alert: BncdApplicationDown
        expr: |
          bncd_tunnel_fault{fault="application"} == 1
          unless on (instance, tunnel) bncd_tunnel_info{role="relay"}
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} says that the application behind tunnel {{ $labels.tunnel }} gets no data"

      - alert: BncdNotDelivering
        expr: |
          bncd_tunnel_fault{fault!="application"} == 1
          and on (instance, tunnel) bncd_tunnel_state{state="failing"} == 1
          unless on (instance, tunnel) (bncd_path_up == 0 or bncd_tunnel_info{role="relay"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Tunnel {{ $labels.tunnel }} is not delivering; {{ $labels.instance }} blames the {{ $labels.fault }}"

      - alert: BncdOnePathDown
        expr: bncd_subflow_state{state="down"} == 1 and on (instance, tunnel) bncd_path_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Tunnel {{ $labels.tunnel }} at {{ $labels.instance }} has lost its path by {{ $labels.path }}"

      # Each direction is measured where it ends, which holds for a one-way link too.
      - alert: BncdLinkBad
        expr: bncd_link_loss_ratio{direction="in"} > 0.5 and on (instance, peer) bncd_link_silent_seconds < 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} misses {{ $value | humanizePercentage }} of the packets from {{ $labels.peer }}"

      - alert: BncdMeshProblem
        expr: bncd_mesh_problems > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees a conflict in the mesh; its page says which"

      - alert: BncdNodeDown
        expr: up{job="bncd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus"

      # Prometheus that starts while its one member is down learns of no node, and so misses none.
      - alert: BncdNoNodes
        expr: absent(up{job="bncd"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus knows of no node; is the one that lists the members down?"

      # Silence is normal on a one-way link, and from a caller such as a finished `bncd send`.
      # Half a minute and `for` outlast two of the longest keepalives.
      - alert: BncdPeerSilent
        expr: bncd_link_silent_seconds{peer!~"caller-[0-9]+"} > 30 and bncd_link_feedback == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears nothing from {{ $labels.peer }}"

      # This compares the two ends, so it keeps quiet unless Prometheus watches the destination.
      - alert: BncdNothingDelivered
        expr: |
          sum by (tunnel) (rate(bncd_datagrams_accepted_total[2m])) > 0
          and sum by (tunnel) (rate(bncd_datagrams_delivered_total[2m])) == 0
          and on (tunnel) bncd_tunnel_info{role="destination"}
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Tunnel {{ $labels.tunnel }} takes data and delivers none"

      - alert: BncdDataLost
        expr: |
          rate(bncd_datagrams_lost_total[5m])
          / (rate(bncd_datagrams_lost_total[5m]) + rate(bncd_datagrams_delivered_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} misses {{ $value | humanizePercentage }} of tunnel {{ $labels.tunnel }}"

      - alert: BncdDataShed
        expr: rate(bncd_datagrams_shed_total[5m]) / rate(bncd_datagrams_accepted_total[5m]) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is offered more than tunnel {{ $labels.tunnel }} can carry"

      # A peer with the wrong key keeps calling; a stray packet now and then is no cause for alarm.
      - alert: BncdAuthenticationFailing
        expr: |
          sum without (reason) (rate(bncd_packets_dropped_total{reason=~"authentication|unknown_key"}[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps getting packets that its keys do not open"

      # Up to 1 ms is normal under heavy traffic.
      - alert: BncdPacerLate
        expr: |
          rate(bncd_link_pacing_lateness_seconds_sum[5m])
          / rate(bncd_link_pacing_lateness_seconds_count[5m]) > 0.005
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sends to {{ $labels.peer }} late, and may be short of CPU"
