# The network of the three exercises: a direct link, two narrower ways round, and a server.
version: 1
network:
  nodes: [{name: a}, {name: b}, {name: c}, {name: d, cores: 16}]
  links:
    - {a: a, b: b, capacity_mbps: 10}
    - {a: a, b: c, capacity_mbps: 6}
    - {a: c, b: b, capacity_mbps: 6}
    - {a: a, b: d, capacity_mbps: 4}
    - {a: d, b: b, capacity_mbps: 4}
