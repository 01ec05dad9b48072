# The smallest scenario: a survivable flow outlives a link failure, and a flow too big is refused.
version: 1
network:
  nodes:
    - {name: a}
    - {name: b}
    - {name: c}
  links:
    - {a: a, b: b, capacity_mbps: 20, delay_ms: 1}
    - {a: b, b: c, capacity_mbps: 20, delay_ms: 1}
    - {a: a, b: c, capacity_mbps: 20, delay_ms: 1}
events:
  - {at: 0, add: {id: video, src: a, dst: c, mbps: 8, guarantee: survivable}}
  - {at: 1, add: {id: backup, src: a, dst: c, mbps: 15}}
  - {at: 2, fail: [a, c]}
  - {at: 4, restore: [a, c]}
  - {at: 6, remove: video}
