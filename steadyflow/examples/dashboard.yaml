# NSFNet with a few flows and servers, to explore with `steadyflow lab FILE --dashboard`.
#
# 7 Mbit/s from Washington to Atlanta fit only after a flow has moved. Every node has cores for chains.
version: 1
network: {source: sndlib/nobel-us, capacity_mbps: 10, cores: 32}
events:
  - {at: 0, add: {id: video, src: Houston, dst: Atlanta, mbps: 4}}
  - {at: 0, add: {id: telemetry, src: Pittsburgh, dst: Atlanta, mbps: 4}}
  - {at: 0, add: {id: control, src: Palo-Alto, dst: Princeton, mbps: 2, guarantee: survivable}}
lab:
  floods:
    - {src: San-Diego, dst: Atlanta, mbps: 9}
