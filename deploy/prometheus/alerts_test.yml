# promtool test rules alerts_test.yml
# A series has one value a minute. Each case has a time when its alert is quiet and one when it fires.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a service that stops answering
    interval: 1m
    input_series:
      - series: up{job="fieldcast"}
        values: 1x4 0x10
    alert_rule_test:
      - { alertname: FieldcastDown, eval_time: 5m }
      - alertname: FieldcastDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: fieldcast, team: operations, severity: critical }
            exp_annotations:
              summary: fieldcast does not answer, so no hazard alert can be raised.
              runbook: docs/runbook.md#fieldcastdown

  - name: a service that is no longer a target
    interval: 1m
    input_series:
      - series: up{job="fieldcast"}
        values: 1x4 stale
    alert_rule_test:
      - { alertname: FieldcastDown, eval_time: 4m }
      - alertname: FieldcastDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: fieldcast, team: operations, severity: critical }
            exp_annotations:
              summary: fieldcast does not answer, so no hazard alert can be raised.
              runbook: docs/runbook.md#fieldcastdown

  - name: a short restart passes, and a long absence does not
    interval: 1m
    input_series:
      - series: fieldcast_ready{area="city"}
        values: 1 0 0 1 0x10
    alert_rule_test:
      - { alertname: FieldcastNotReady, eval_time: 2m }
      - alertname: FieldcastNotReady
        eval_time: 7m
        exp_alerts:
          - exp_labels: { area: city, team: operations, severity: critical }
            exp_annotations:
              summary: city is not taking input.
              runbook: docs/runbook.md#fieldcastnotready

  - name: a restart of the broker passes, and two processes with one client id do not
    interval: 1m
    input_series:
      - series: fieldcast_broker_connections_total{area="city"}
        values: 1 1 6 6 6 6 6 6 6+8x10
    alert_rule_test:
      - { alertname: FieldcastReconnecting, eval_time: 7m }
      - alertname: FieldcastReconnecting
        eval_time: 14m
        exp_alerts:
          - exp_labels: { area: city, team: operations, severity: critical }
            exp_annotations:
              summary: city keeps losing the broker. Does another process have its client id?
              runbook: docs/runbook.md#fieldcastreconnecting

  - name: a filter that stays refused
    interval: 1m
    input_series:
      - series: fieldcast_refused_filters{area="city"}
        values: 0 1 0 1x10
    alert_rule_test:
      - { alertname: FieldcastFilterRefused, eval_time: 2m }
      - alertname: FieldcastFilterRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: { area: city, team: operations, severity: critical }
            exp_annotations:
              summary: The broker refuses city some of its input.
              runbook: docs/runbook.md#fieldcastfilterrefused

  - name: a field that stays too large
    interval: 1m
    input_series:
      - series: fieldcast_oversized_topics{area="city"}
        values: 0 0 0 4x10
    alert_rule_test:
      - { alertname: FieldcastMessagesTooLarge, eval_time: 3m }
      - alertname: FieldcastMessagesTooLarge
        eval_time: 5m
        exp_alerts:
          - exp_labels: { area: city, team: operations, severity: warning }
            exp_annotations:
              summary: Some products of city are too large to reach subscribers.
              runbook: docs/runbook.md#fieldcastmessagestoolarge

  - name: a backlog that lasts
    interval: 1m
    input_series:
      - series: fieldcast_backlog_age_seconds{area="city"}
        values: 0 90 0 120x10
    alert_rule_test:
      - { alertname: FieldcastBacklog, eval_time: 2m }
      - alertname: FieldcastBacklog
        eval_time: 6m
        exp_alerts:
          - exp_labels: { area: city, team: operations, severity: critical }
            exp_annotations:
              summary: city is 2m 0s behind its input.
              runbook: docs/runbook.md#fieldcastbacklog

  - name: radar is missed sooner than hourly gauges, and earthquakes never
    interval: 1m
    input_series:
      - series: fieldcast_input_age_seconds{area="city", kind="radar"}
        values: 0+60x60
      - series: fieldcast_input_age_seconds{area="city", kind="gauge"}
        values: 0+60x60
      - series: fieldcast_input_age_seconds{area="city", kind="event"}
        values: 0+60x60
    alert_rule_test:
      - { alertname: FieldcastInputSilent, eval_time: 29m }
      - alertname: FieldcastInputSilent
        eval_time: 55m
        exp_alerts:
          - exp_labels: { area: city, kind: radar, team: operations, severity: critical }
            exp_annotations:
              summary: city has stopped getting radar input.
              runbook: docs/runbook.md#fieldcastinputsilent

  - name: a still map matters only while input arrives
    interval: 1m
    input_series:
      - series: fieldcast_product_age_seconds{area="city", product="field", quantity="rain_rate"}
        values: 0+60x60
      - series: fieldcast_input_age_seconds{area="city", kind="gauge"}
        values: 0+60x30 0x30
    alert_rule_test:
      - { alertname: FieldcastMapStalled, eval_time: 30m }
      - alertname: FieldcastMapStalled
        eval_time: 40m
        exp_alerts:
          - exp_labels: { area: city, product: field, quantity: rain_rate, team: operations, severity: critical }
            exp_annotations:
              summary: city gets rain input, but its map is not changing.
              runbook: docs/runbook.md#fieldcastmapstalled

  - name: one fault fires, and then passes
    interval: 1m
    input_series:
      - series: fieldcast_faults_total{area="city", part="flow"}
        values: 0x4 1x30
    alert_rule_test:
      - { alertname: FieldcastFaults, eval_time: 20m }
      - alertname: FieldcastFaults
        eval_time: 6m
        exp_alerts:
          - exp_labels: { area: city, part: flow, team: operations, severity: critical }
            exp_annotations:
              summary: flow has failed in city.
              runbook: docs/runbook.md#fieldcastfaults

  - name: a failed write
    interval: 1m
    input_series:
      - series: fieldcast_storage_errors_total{area="city", store="journal"}
        values: 0x4 3x10
    alert_rule_test:
      - { alertname: FieldcastStorageErrors, eval_time: 4m }
      - alertname: FieldcastStorageErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: { area: city, store: journal, team: operations, severity: critical }
            exp_annotations:
              summary: city has had an error in its journal storage.
              runbook: docs/runbook.md#fieldcaststorageerrors

  - name: hourly gauges get time to report after a start
    interval: 1m
    input_series:
      - series: fieldcast_stations{area="city"}
        values: 10x100
      - series: fieldcast_stations_alive{area="city"}
        values: 0x59 5x40
    alert_rule_test:
      - { alertname: FieldcastStationsSilent, eval_time: 60m }
      - alertname: FieldcastStationsSilent
        eval_time: 95m
        exp_alerts:
          - exp_labels: { area: city, team: operations, severity: warning }
            exp_annotations:
              summary: Only 50% of the stations in city are reporting.
              runbook: docs/runbook.md#fieldcaststationssilent

  - name: a quarter of the messages are rejected
    interval: 1m
    input_series:
      - series: fieldcast_messages_total{area="city", kind="gauge", outcome="accepted"}
        values: 0+30x60
      - series: fieldcast_messages_total{area="city", kind="gauge", outcome="rejected"}
        values: 0+10x60
    alert_rule_test:
      - { alertname: FieldcastMessagesRefused, eval_time: 10m }
      - alertname: FieldcastMessagesRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: { area: city, kind: gauge, team: operations, severity: warning }
            exp_annotations:
              summary: city cannot use 25% of its gauge messages.
              runbook: docs/runbook.md#fieldcastmessagesrefused

  - name: a queue that overflows
    interval: 1m
    input_series:
      - series: fieldcast_dropped_products_total{area="city", product="wave"}
        values: 0x4 9x10
    alert_rule_test:
      - { alertname: FieldcastProductsDropped, eval_time: 4m }
      - alertname: FieldcastProductsDropped
        eval_time: 6m
        exp_alerts:
          - exp_labels: { area: city, product: wave, team: operations, severity: warning }
            exp_annotations:
              summary: city has dropped wave products.
              runbook: docs/runbook.md#fieldcastproductsdropped

  - name: large errors count once there are enough of them
    interval: 1m
    input_series:
      - series: fieldcast_innovation_rms{area="city", quantity="pga"}
        values: 3x200
      - series: fieldcast_verified_readings_total{area="city", quantity="pga"}
        values: 0+2x200
    alert_rule_test:
      - { alertname: FieldcastOverconfident, eval_time: 90m }
      - alertname: FieldcastOverconfident
        eval_time: 170m
        exp_alerts:
          - exp_labels: { area: city, quantity: pga, team: operations, severity: warning }
            exp_annotations:
              summary: Errors of pga in city are over twice their stated size.
              runbook: docs/runbook.md#fieldcastoverconfident

  - name: a rule with no input
    interval: 1m
    input_series:
      - series: fieldcast_alert_stale{area="city", alert="flood", severity="emergency"}
        values: 1x30
    alert_rule_test:
      - { alertname: FieldcastRuleBlind, eval_time: 10m }
      - alertname: FieldcastRuleBlind
        eval_time: 20m
        exp_alerts:
          - exp_labels: { area: city, alert: flood, team: operations, severity: warning }
            exp_annotations:
              summary: flood in city has no fresh input to judge by.
              runbook: docs/runbook.md#fieldcastruleblind

  - name: a hazard goes to the desk at once, with its own severity
    interval: 1m
    input_series:
      - series: fieldcast_alert_active{area="city", alert="flood", severity="emergency"}
        values: 0 0 1
    alert_rule_test:
      - { alertname: FieldcastHazard, eval_time: 1m }
      - alertname: FieldcastHazard
        eval_time: 2m
        exp_alerts:
          - exp_labels: { area: city, alert: flood, severity: emergency, team: desk }
            exp_annotations:
              summary: flood is active in city.
              runbook: docs/runbook.md#fieldcasthazard
