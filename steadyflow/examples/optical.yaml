# Six years of growth on a narrow band, for `steadyflow plan optical`: who runs out of spectrum, and when?
version: 1
network:
  nodes: [{name: west}, {name: north}, {name: east}, {name: south}, {name: hub}]
  links:                     # a fibre has a length; its capacity is not used here
    - {a: west, b: north, length_km: 240, capacity_mbps: 1000}
    - {a: north, b: east, length_km: 320, capacity_mbps: 1000}
    - {a: east, b: south, length_km: 410, capacity_mbps: 1000}
    - {a: south, b: west, length_km: 380, capacity_mbps: 1000}
    - {a: north, b: hub, length_km: 150, capacity_mbps: 1000}
    - {a: south, b: hub, length_km: 210, capacity_mbps: 1000}
optical:
  years: 6
  growth_pct: 40
  line: {slots: 24}          # the whole C band has 384
  modes:                     # synthetic; or the name of a CSV file with these columns
    - {rate_gbps: 100, width_ghz: 37.5, min_osnr_db: 10.5, modulation: QPSK}
    - {rate_gbps: 200, width_ghz: 37.5, min_osnr_db: 17.5, modulation: 16QAM}
    - {rate_gbps: 300, width_ghz: 50, min_osnr_db: 21, modulation: 16QAM}
    - {rate_gbps: 400, width_ghz: 62.5, min_osnr_db: 24, modulation: 32QAM}
    - {rate_gbps: 600, width_ghz: 75, min_osnr_db: 29, modulation: 64QAM}
  demands:                   # Gbit/s in each direction, in the first year
    - {id: coast, src: west, dst: east, gbps: 300}
    - {id: spine, src: north, dst: south, gbps: 250}
    - {id: port, src: west, dst: north, gbps: 150}
    - {id: campus, src: north, dst: east, gbps: 100}
    - {id: backup, src: east, dst: south, gbps: 120}
    - {id: farms, src: south, dst: west, gbps: 80}
    - {id: cloud, src: hub, dst: north, gbps: 400}
    - {id: cache, src: hub, dst: south, gbps: 100}
