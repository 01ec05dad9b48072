# A day in three periods, small enough for a lab: links sleep at night, and a cache runs only in the evening.
version: 1
network:
  nodes: [{name: a}, {name: b, cores: 8}, {name: c}, {name: d, cores: 8}, {name: e}]
  links:
    - {a: a, b: b, capacity_mbps: 20, delay_ms: 1}
    - {a: b, b: c, capacity_mbps: 20, delay_ms: 1}
    - {a: a, b: c, capacity_mbps: 20, delay_ms: 3}
    - {a: a, b: d, capacity_mbps: 20, delay_ms: 1}
    - {a: d, b: c, capacity_mbps: 20, delay_ms: 1}
    - {a: d, b: e, capacity_mbps: 20, delay_ms: 1}
    - {a: e, b: c, capacity_mbps: 20, delay_ms: 1}
periods:
  hours: [8, 10, 6]            # night, day, evening
  protection: shared
  cards: {count: 2}
  functions:
    - {id: firewall, cores: [2, 6, 4], delay_ms: 1}
    - {id: cache, cores: 6, first: 3}
  demands:
    - {id: inbound, src: a, dst: firewall, mbps: [2, 6, 4], match: {protocol: udp, dst_port: 5001}}
    - {id: filtered, src: firewall, dst: c, mbps: [2, 6, 4], match: {protocol: udp, dst_port: 5002}}
    - {id: office, src: a, dst: c, mbps: [1, 8, 2], match: {protocol: udp, dst_port: 5003}}
    - {id: payroll, src: a, dst: c, mbps: [1, 7, 1], match: {protocol: udp, dst_port: 5004}}
    - {id: video, src: cache, dst: e, mbps: 5, match: {protocol: udp, dst_port: 5005}}
  chains:
    - {id: web, demands: [inbound, filtered], max_delay_ms: 12}
