asyncapi: 3.0.0
info:
  title: fieldcast
  version: "1"
  description: >-
    Readings in, fields with their uncertainty out. topics.md explains each message. Inputs are
    JSON or msgpack. In msgpack, `data` is binary, which the schemas leave untyped. An empty
    payload clears a retained output that no longer holds.
  license: {name: MIT}
defaultContentType: application/json
servers:
  local: {host: "127.0.0.1:1883", protocol: mqtt, protocolVersion: 3.1.1}

channels:
  gauge:
    address: fieldcast/{area}/in/gauge/{station}
    parameters: {area: {}, station: {}}
    messages:
      gauge: {payload: {$ref: "#/components/schemas/gauge"}}
  radar:
    address: fieldcast/{area}/in/radar/{source}
    parameters: {area: {}, source: {}}
    messages:
      radar: {payload: {$ref: "#/components/schemas/radar"}}
      file: {contentType: application/octet-stream, summary: A radar file}
  namedRadar:
    address: fieldcast/{area}/in/radar/{source}/{name}
    parameters: {area: {}, source: {}, name: {}}
    messages:
      file: {contentType: application/octet-stream, summary: A radar file}
  flow:
    address: fieldcast/{area}/in/flow/{station}
    parameters: {area: {}, station: {}}
    messages:
      flow: {payload: {$ref: "#/components/schemas/flow"}}
  waveform:
    address: fieldcast/{area}/in/waveform/{station}
    parameters: {area: {}, station: {}}
    messages:
      waveform: {payload: {$ref: "#/components/schemas/waveform"}}
      file: {contentType: application/octet-stream, summary: miniSEED records}
  peaks:
    address: fieldcast/{area}/in/peaks/{station}
    parameters: {area: {}, station: {}}
    messages:
      peaks: {payload: {$ref: "#/components/schemas/peaks"}}
  hypocentre:
    address: fieldcast/{area}/in/event
    parameters: {area: {}}
    messages:
      hypocentre: {payload: {$ref: "#/components/schemas/hypocentre"}}
  station:
    address: fieldcast/{area}/in/station/{station}
    parameters: {area: {}, station: {}}
    messages:
      station: {payload: {$ref: "#/components/schemas/station"}}
  field:
    address: fieldcast/{area}/out/field/{quantity}
    parameters: {area: {}, quantity: {}}
    messages:
      field: {contentType: application/msgpack, payload: {$ref: "#/components/schemas/field"}}
  site:
    address: fieldcast/{area}/out/site/{site}
    parameters: {area: {}, site: {}}
    messages:
      site: {payload: {$ref: "#/components/schemas/site"}}
  forecast:
    address: fieldcast/{area}/out/forecast/{station}
    parameters: {area: {}, station: {}}
    messages:
      forecast: {payload: {$ref: "#/components/schemas/forecast"}}
  ensemble:
    address: fieldcast/{area}/out/ensemble/{quantity}
    parameters: {area: {}, quantity: {}}
    messages:
      ensemble: {contentType: application/msgpack, payload: {$ref: "#/components/schemas/ensemble"}}
  wave:
    address: fieldcast/{area}/out/wave/{site}
    parameters: {area: {}, site: {}}
    messages:
      wave: {contentType: application/msgpack, payload: {$ref: "#/components/schemas/wave"}}
  earthquake:
    address: fieldcast/{area}/out/event
    parameters: {area: {}}
    messages:
      earthquake: {payload: {$ref: "#/components/schemas/earthquake"}}
  alert:
    address: fieldcast/{area}/out/alert/{name}
    parameters: {area: {}, name: {}}
    messages:
      alert: {payload: {$ref: "#/components/schemas/alert"}}
  flag:
    address: fieldcast/{area}/out/flag/{monitor}/{check}/{station}
    parameters: {area: {}, monitor: {}, check: {}, station: {}}
    messages:
      flag: {payload: {$ref: "#/components/schemas/flag"}}
  rejected:
    address: fieldcast/{area}/out/rejected
    parameters: {area: {}}
    messages:
      rejected: {payload: {$ref: "#/components/schemas/rejected"}}
  status:
    address: fieldcast/{area}/status
    parameters: {area: {}}
    messages:
      status: {payload: {$ref: "#/components/schemas/status"}}

operations:
  gauge: {action: receive, channel: {$ref: "#/channels/gauge"}, bindings: {mqtt: {qos: 1}}}
  radar: {action: receive, channel: {$ref: "#/channels/radar"}, bindings: {mqtt: {qos: 1}}}
  namedRadar: {action: receive, channel: {$ref: "#/channels/namedRadar"}, bindings: {mqtt: {qos: 1}}}
  flow: {action: receive, channel: {$ref: "#/channels/flow"}, bindings: {mqtt: {qos: 1}}}
  waveform: {action: receive, channel: {$ref: "#/channels/waveform"}, bindings: {mqtt: {qos: 1}}}
  peaks: {action: receive, channel: {$ref: "#/channels/peaks"}, bindings: {mqtt: {qos: 1}}}
  hypocentre: {action: receive, channel: {$ref: "#/channels/hypocentre"}, bindings: {mqtt: {qos: 1}}}
  station: {action: receive, channel: {$ref: "#/channels/station"}, bindings: {mqtt: {qos: 1}}}
  field: {action: send, channel: {$ref: "#/channels/field"}, bindings: {mqtt: {qos: 1, retain: true}}}
  site: {action: send, channel: {$ref: "#/channels/site"}, bindings: {mqtt: {qos: 1, retain: true}}}
  forecast: {action: send, channel: {$ref: "#/channels/forecast"}, bindings: {mqtt: {qos: 1, retain: true}}}
  ensemble: {action: send, channel: {$ref: "#/channels/ensemble"}, bindings: {mqtt: {qos: 1}}}
  wave: {action: send, channel: {$ref: "#/channels/wave"}, bindings: {mqtt: {qos: 1}}}
  earthquake: {action: send, channel: {$ref: "#/channels/earthquake"}, bindings: {mqtt: {qos: 1, retain: true}}}
  alert: {action: send, channel: {$ref: "#/channels/alert"}, bindings: {mqtt: {qos: 1, retain: true}}}
  flag: {action: send, channel: {$ref: "#/channels/flag"}, bindings: {mqtt: {qos: 1, retain: true}}}
  rejected: {action: send, channel: {$ref: "#/channels/rejected"}, bindings: {mqtt: {qos: 1}}}
  status: {action: send, channel: {$ref: "#/channels/status"}, bindings: {mqtt: {qos: 1, retain: true}}}

components:
  schemas:
    stamp: &stamp {type: [string, number], description: ISO 8601 or epoch seconds}
    time: &time {type: string, format: date-time}
    version: &v {const: 1}
    text: &text {type: string}
    number: &number {type: number}
    count: &count {type: integer, minimum: 0}
    amount: &amount {type: number, minimum: 0}
    share: &share {type: [number, "null"], minimum: 0, maximum: 1}
    value: &value {type: [number, "null"]}
    series: &series {type: array, items: *value}
    grid: &grid
      type: object
      required: [crs, x0, y0, dx, dy, nx, ny]
      properties: {crs: *text, x0: *number, y0: *number, dx: *number, dy: *number, nx: *count, ny: *count}
    array: &array
      type: object
      required: [dtype, shape, codec, data]
      properties: {dtype: *text, shape: {type: array, items: *count}, codec: {enum: [raw, zstd]}, data: {}}
    values: &values {oneOf: [*array, {type: array}]}

    gauge:
      type: object
      anyOf: [{required: [rain_mm, interval_s]}, {required: [total_mm]}]
      properties: {time: *stamp, rain_mm: *amount, interval_s: *amount, total_mm: *amount, wrap_mm: *amount}
    radar:
      type: object
      required: [time, interval_s, unit, grid, values]
      properties: {time: *stamp, interval_s: *amount, unit: *text, grid: *grid, values: *values}
    flow:
      type: object
      anyOf: [{required: [discharge_m3_s]}, {required: [stage_m]}]
      properties: {time: *stamp, discharge_m3_s: *amount, stage_m: *number}
    waveform:
      type: object
      required: [time, rate_hz, unit, channels]
      properties:
        time: *stamp
        rate_hz: *amount
        unit: *text
        channels: {type: object, additionalProperties: *values}
    peaks:
      type: object
      properties:
        {time: *stamp, pga_m_s2: *value, pgv_m_s: *value, pgd_m: *value, si_m_s: *value, intensity: *value,
         lower_bound: {type: boolean}}
    hypocentre: &hypocentre
      type: object
      required: [time, lat, lon]
      properties:
        {time: *stamp, lat: *number, lon: *number, depth_km: *value, magnitude: *value,
         id: {type: [string, integer, "null"]}}
    station:
      type: object
      required: [lat, lon]
      properties: {lat: *number, lon: *number, kind: {enum: [rain, flow, seismic]}, vs30: *value}
      patternProperties: {"^counts_per_m_s2?(_h1|_h2|_z)?$": *value}

    field:
      type: object
      required: [v, quantity, unit, time, seq, covered, event, grid, layers]
      properties:
        v: *v
        quantity: *text
        unit: *text
        time: *time
        seq: *count
        covered: *share
        event: {type: [string, "null"]}
        grid: *grid
        layers: {type: object, required: [mean, std], additionalProperties: *array}
    site:
      type: object
      required: [v, site, time, quantities]
      properties:
        v: *v
        site: *text
        time: *time
        quantities:
          type: object
          additionalProperties:
            type: object
            required: [unit, time, covered, mean, median, std, q05, q95]
            properties:
              {unit: *text, time: *time, covered: *share, mean: *value, median: *value, std: *value, q05: *value, q95: *value}
            patternProperties: {"^p_gt_": *share}
    forecast:
      type: object
      required: [v, station, quantity, unit, time, lead_s, mean, median, std, q05, q95, levels]
      properties:
        v: *v
        station: *text
        quantity: {const: discharge}
        unit: *text
        time: *time
        lead_s: {type: array, items: *count}
        mean: *series
        median: *series
        std: *series
        q05: *series
        q95: *series
        levels:
          type: object
          additionalProperties: {type: object, properties: {discharge: *number, probability: *share}}
        observed: {type: [object, "null"], properties: {time: *time, discharge: *value}}
        rain_mm: {type: [object, "null"], properties: {mean: *value, std: *value}}
        rain_std: {type: [array, "null"], items: *value}
      patternProperties: {"^p_gt_": *share}
    ensemble:
      type: object
      required: [v, quantity, unit, time, interval_s, seed, grid, count, first, members]
      properties:
        v: *v
        quantity: *text
        unit: *text
        time: *time
        interval_s: *amount
        seed: *count
        grid: *grid
        count: *count
        first: *count
        members: {type: array, items: *array}
    wave:
      type: object
      required: [v, site, time, rate_hz, unit, delay_s, method, channels]
      properties:
        v: *v
        site: *text
        time: *time
        rate_hz: *amount
        unit: *text
        delay_s: *amount
        method: *text
        channels:
          type: object
          additionalProperties:
            {type: object, required: [mean, std], properties: {mean: *array, std: *array, samples: *array}}
    earthquake:
      type: object
      required: [v, id, start, time, end, hypocentre, stations]
      properties:
        v: *v
        id: *text
        start: *time
        time: *time
        end: {type: [string, "null"], format: date-time}
        hypocentre: {oneOf: [*hypocentre, {type: "null"}]}
        stations_omitted: {type: integer, description: How many of the least shaken stations were left out to fit the broker's size limit.}
        stations:
          type: array
          items: {type: object, required: [id, lat, lon, pga_m_s2, pgv_m_s, pgd_m, si_m_s, intensity, lower_bound]}
    alert:
      type: object
      required: [v, name, state, stale, sequence, severity, quantity, unit, threshold, where, probability, since, time]
      properties:
        v: *v
        name: *text
        state: {enum: [clear, active, unknown]}
        stale: {type: boolean}
        sequence: *count
        severity: {enum: [advisory, warning, emergency]}
        quantity: *text
        unit: *text
        threshold: *number
        where: *text
        probability: *share
        since: *time
        time: *time
    flag:
      type: object
      required: [v, station, monitor, check, raised, reason, time]
      properties:
        v: *v
        station: *text
        monitor: *text
        check: {enum: [range, spike, stuck, neighbours, radar, clock, gain, sensor, orientation, response, incomplete]}
        raised: {type: boolean}
        reason: *text
        time: *time
    rejected:
      type: object
      required: [v, time, topic, reason, bytes, start]
      properties: {v: *v, time: *time, topic: *text, reason: *text, bytes: *count, start: *text}
    status:
      type: object
      required: [v, state]
      properties:
        v: *v
        state: {enum: [online, offline]}
        time: *time
        problem: {type: [string, "null"]}
        recorded_time: {type: boolean}
        data:
          type: object
          additionalProperties: {type: object, properties: {time: *time, age_s: *number}}
        messages: {type: object, additionalProperties: *count}
        alerts: {type: object}
