# Five mobile-core chains on 11 sites over a day: `steadyflow plan periods` finds what can sleep.
# The network is the western part of SNDlib's janos-us. Each site gets two routers and a server.
version: 1
network: {source: sndlib/janos-us, capacity_mbps: 40 Gbps}
periods:
  sites: [Seattle, SanFrancisco, LosAngeles, LasVegas, SaltLakeCity, Denver, ElPaso, Dallas, Houston, Tulsa,
          KansasCity]
  protection: shared
  epc: {chains: 5}
