# Each alert has a section in docs/runbook.md, and a test in alerts_test.yml.
groups:
  - name: fieldcast-service
    rules:
      - alert: FieldcastDown
        expr: up{job="fieldcast"} == 0 or absent(up{job="fieldcast"})
        for: 1m
        labels: { team: operations, severity: critical }
        annotations:
          summary: "fieldcast does not answer, so no hazard alert can be raised."
          runbook: docs/runbook.md#fieldcastdown

      - alert: FieldcastNotReady
        expr: fieldcast_ready == 0
        for: 2m
        labels: { team: operations, severity: critical }
        annotations:
          summary: "{{ $labels.area }} is not taking input."
          runbook: docs/runbook.md#fieldcastnotready

      - alert: FieldcastReconnecting
        expr: increase(fieldcast_broker_connections_total[5m]) > 15
        for: 2m
        labels: { team: operations, severity: critical }
        annotations:
          summary: "{{ $labels.area }} keeps losing the broker. Does another process have its client id?"
          runbook: docs/runbook.md#fieldcastreconnecting

      - alert: FieldcastFilterRefused
        expr: fieldcast_refused_filters > 0
        for: 2m
        labels: { team: operations, severity: critical }
        annotations:
          summary: "The broker refuses {{ $labels.area }} some of its input."
          runbook: docs/runbook.md#fieldcastfilterrefused

      - alert: FieldcastMessagesTooLarge
        expr: fieldcast_oversized_topics > 0
        for: 1m
        labels: { team: operations, severity: warning }
        annotations:
          summary: "Some products of {{ $labels.area }} are too large to reach subscribers."
          runbook: docs/runbook.md#fieldcastmessagestoolarge

      - alert: FieldcastBacklog
        expr: fieldcast_backlog_age_seconds > 60
        for: 2m
        labels: { team: operations, severity: critical }
        annotations:
          summary: "{{ $labels.area }} is {{ $value | humanizeDuration }} behind its input."
          runbook: docs/runbook.md#fieldcastbacklog

      - alert: FieldcastInputSilent
        expr: |
          fieldcast_input_age_seconds{kind="waveform"} > 60
          or fieldcast_input_age_seconds{kind="radar"} > 1800
          or fieldcast_input_age_seconds{kind=~"gauge|flow"} > 5400
        for: 1m
        labels: { team: operations, severity: critical }
        annotations:
          summary: "{{ $labels.area }} has stopped getting {{ $labels.kind }} input."
          runbook: docs/runbook.md#fieldcastinputsilent

      - alert: FieldcastMapStalled
        expr: |
          fieldcast_product_age_seconds{product="field", quantity="rain_rate"} > 900
          and on (area) fieldcast_input_age_seconds{kind=~"gauge|radar"} < 900
        for: 5m
        labels: { team: operations, severity: critical }
        annotations:
          summary: "{{ $labels.area }} gets rain input, but its map is not changing."
          runbook: docs/runbook.md#fieldcastmapstalled

      - alert: FieldcastFaults
        expr: increase(fieldcast_faults_total[10m]) > 0
        labels: { team: operations, severity: critical }
        annotations:
          summary: "{{ $labels.part }} has failed in {{ $labels.area }}."
          runbook: docs/runbook.md#fieldcastfaults

      - alert: FieldcastStorageErrors
        expr: increase(fieldcast_storage_errors_total[10m]) > 0
        labels: { team: operations, severity: critical }
        annotations:
          summary: "{{ $labels.area }} has had an error in its {{ $labels.store }} storage."
          runbook: docs/runbook.md#fieldcaststorageerrors

      - alert: FieldcastStationsSilent
        expr: fieldcast_stations_alive / fieldcast_stations < 0.7
        for: 90m
        labels: { team: operations, severity: warning }
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the stations in {{ $labels.area }} are reporting."
          runbook: docs/runbook.md#fieldcaststationssilent

      - alert: FieldcastMessagesRefused
        expr: |
          sum by (area, kind) (rate(fieldcast_messages_total{outcome=~"rejected|late"}[1h]))
          / sum by (area, kind) (rate(fieldcast_messages_total[1h])) > 0.1
        for: 15m
        labels: { team: operations, severity: warning }
        annotations:
          summary: "{{ $labels.area }} cannot use {{ $value | humanizePercentage }} of its {{ $labels.kind }} messages."
          runbook: docs/runbook.md#fieldcastmessagesrefused

      - alert: FieldcastProductsDropped
        expr: increase(fieldcast_dropped_products_total[10m]) > 0
        labels: { team: operations, severity: warning }
        annotations:
          summary: "{{ $labels.area }} has dropped {{ $labels.product }} products."
          runbook: docs/runbook.md#fieldcastproductsdropped

      - alert: FieldcastOverconfident
        expr: fieldcast_innovation_rms > 2 and fieldcast_verified_readings_total >= 200
        for: 1h
        labels: { team: operations, severity: warning }
        annotations:
          summary: "Errors of {{ $labels.quantity }} in {{ $labels.area }} are over twice their stated size."
          runbook: docs/runbook.md#fieldcastoverconfident

      - alert: FieldcastRuleBlind
        expr: fieldcast_alert_stale == 1
        for: 15m
        labels: { team: operations, severity: warning }
        annotations:
          summary: "{{ $labels.alert }} in {{ $labels.area }} has no fresh input to judge by."
          runbook: docs/runbook.md#fieldcastruleblind

  # The config's own alert rules, with their own severity: advisory, warning or emergency.
  - name: fieldcast-hazards
    rules:
      - alert: FieldcastHazard
        expr: fieldcast_alert_active == 1
        labels: { team: desk }
        annotations:
          summary: "{{ $labels.alert }} is active in {{ $labels.area }}."
          runbook: docs/runbook.md#fieldcasthazard
