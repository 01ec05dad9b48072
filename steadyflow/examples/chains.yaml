# Chains through a NAT, a firewall and a monitor. The firewall drops telnet, and one bound cannot be kept.
version: 1
network:
  nodes: [{name: a}, {name: b, cores: 16}, {name: c, cores: 16}, {name: d}]
  links:
    - {a: a, b: b, capacity_mbps: 20, delay_ms: 2}
    - {a: b, b: c, capacity_mbps: 20, delay_ms: 3}
    - {a: c, b: d, capacity_mbps: 20, delay_ms: 2}
    - {a: d, b: a, capacity_mbps: 20, delay_ms: 5}
lab: {userspace_delay: true}
events:
  - {at: 0, add: {id: web, kind: chain, src: a, dst: d, mbps: 2, functions: [NAT, FW, TM], max_delay_ms: 20}}
  - {at: 0, add: {id: telnet, kind: chain, src: a, dst: d, mbps: 0.5, functions: [FW],
                  match: {protocol: tcp, dst_port: 23}}}
  - {at: 1, add: {id: urgent, kind: chain, src: a, dst: c, mbps: 1, functions: [FW], max_delay_ms: 3}}
