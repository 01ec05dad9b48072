# Four 5G slices for `steadyflow plan slices`: which links and servers may sleep, at 20 ms each?
version: 1
network:
  nodes:
    - {name: core, cores: 88}
    - {name: city, cores: 32}
    - {name: factory, cores: 32}
    - {name: harbour}
    - {name: stadium}
  links:
    - {a: core, b: city, capacity_mbps: 10}
    - {a: core, b: factory, capacity_mbps: 10}
    - {a: core, b: stadium, capacity_mbps: 10}
    - {a: city, b: stadium, capacity_mbps: 10}
    - {a: city, b: harbour, capacity_mbps: 10}
    - {a: factory, b: harbour, capacity_mbps: 10}
slices:
  model: m2                  # m1 keeps a slice's services on one node
  datacenters: [core]
  demands:
    - {id: video, src: stadium, dst: city, mbps: 3, match: {protocol: udp, dst_port: 5001}}
    - {id: replay, src: stadium, dst: factory, mbps: 2, match: {protocol: udp, dst_port: 5002}}
    - {id: robots, src: factory, dst: harbour, mbps: 1, max_delay_ms: 8, match: {protocol: udp, dst_port: 5003}}
    - {id: cranes, src: core, dst: harbour, mbps: 2, match: {protocol: udp, dst_port: 5004}}
