# A departure leaves two servers half empty. Consolidation moves a running chain, and one of them can sleep.
version: 1
network:
  nodes: [{name: a}, {name: b, cores: 10}, {name: c, cores: 10}, {name: d}]
  links:
    - {a: a, b: b, capacity_mbps: 20}
    - {a: b, b: c, capacity_mbps: 20}
    - {a: c, b: d, capacity_mbps: 20}
events:
  - {at: 0, add: {id: brief, kind: chain, src: a, dst: b, mbps: 1, functions: [IDPS]}}
  - {at: 0, add: {id: counted, kind: chain, src: a, dst: d, mbps: 1, functions: [TM]}}
  - {at: 0, add: {id: filtered, kind: chain, src: a, dst: d, mbps: 2, functions: [FW]}}
  - {at: 1, remove: brief}
  - {at: 2, consolidate: true}
