# Name this file in prometheus.yml's rule_files. Scrape only hosts that are meant to stay on, as
# the job "cpnd": a laptop that is a target would raise CpndDown each night.
groups:
  - name: cpnd
    rules:
      - alert: CpndDown
        expr: up{job="cpnd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "cpnd on {{ $labels.instance }} does not answer"
      - alert: CpndLinkDown
        # A peer that is away, as a laptop often is, is no fault.
        expr: cpnd_link_up == 0 unless cpnd_link_away == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.number }} from {{ $labels.instance }} to {{ $labels.peer }} is down"
          description: "Run `cpnctl doctor` at both ends."
      - alert: CpndLinkFlapping
        expr: increase(cpnd_link_failures_total[30m]) > 5 unless max_over_time(cpnd_link_away[30m]) == 1
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.number }} from {{ $labels.instance }} to {{ $labels.peer }} keeps failing"
          description: "`cpnctl history` lists the outages."
      - alert: CpndLinkLossy
        expr: avg_over_time(cpnd_link_loss_ratio[5m]) > 0.05 and cpnd_link_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.number }} from {{ $labels.instance }} to {{ $labels.peer }} loses {{ $value | humanizePercentage }}"
          description: "`cpnctl history` shows since when, and what cpnd did about it."
      - alert: CpndProblem
        expr: cpnd_problems > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "cpnd on {{ $labels.instance }} has a problem"
          description: "`cpnctl status` names it."
