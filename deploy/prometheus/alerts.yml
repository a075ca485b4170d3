groups:
  - name: bncd
    rules:
      - alert: BncdNodeDown
        expr: up{job="bncd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus"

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
