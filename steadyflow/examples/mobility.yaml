# A flight whose service follows it across Europe, for `steadyflow plan mobility` and `steadyflow lab`.
version: 1
network:
  nodes:
    - {name: Madrid, lon: -3.72, lat: 40.42}
    - {name: Lyon, lon: 4.83, lat: 45.73}
    - {name: Frankfurt, lon: 8.67, lat: 50.1}
    - {name: Rome, lon: 12.5, lat: 41.88}
    - {name: Stockholm, lon: 18.05, lat: 59.33}
  links:
    - {a: Madrid, b: Lyon, capacity_mbps: 20, delay_ms: 5}
    - {a: Lyon, b: Frankfurt, capacity_mbps: 20, delay_ms: 3}
    - {a: Lyon, b: Rome, capacity_mbps: 20, delay_ms: 4}
    - {a: Rome, b: Frankfurt, capacity_mbps: 20, delay_ms: 5}
    - {a: Frankfurt, b: Stockholm, capacity_mbps: 20, delay_ms: 6}
mobility:
  objective: delay
  slot_minutes: 45
  datacenters: [Madrid, Frankfurt, Stockholm]
  reconfiguration_factor: 0.5
  satellite: {gateway: Rome}
  stations:
    range_km: 350
    congestion: 0
    sites:
      - {name: Guadalajara, lon: -3.16, lat: 40.63}
      - {name: Aurillac, lon: 2.44, lat: 44.93}
      - {name: Trier, lon: 6.64, lat: 49.76}
      - {name: Kiel, lon: 10.14, lat: 54.32}
      - {name: Uppsala, lon: 17.64, lat: 59.86}
  tracks:                    # or the name of a CSV or JSON file with these columns
    - {id: MAD-ARN, time: "09:00", latitude: 40.47, longitude: -3.56}
    - {id: MAD-ARN, time: "12:00", latitude: 59.65, longitude: 17.92}
  changes:                   # the rest of the trip is planned again, and goes by satellite for a while
    - {at_min: 100, station_fails: Kiel}
