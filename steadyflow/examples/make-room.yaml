# On NSFNet, a newcomer fits only after another flow has moved; unreserved traffic floods both paths.
#
# Atlanta has two links of 10 Mbit/s. With 4 reserved on each, neither has room for 7.
version: 1
network: {source: sndlib/nobel-us, capacity_mbps: 10}
events:
  - {at: 0, add: {id: video, src: Houston, dst: Atlanta, mbps: 4}}
  - {at: 0, add: {id: telemetry, src: Pittsburgh, dst: Atlanta, mbps: 4}}
  - {at: 2, add: {id: surgery, src: Washington, dst: Atlanta, mbps: 7}}
lab:
  floods:
    - {src: San-Diego, dst: Atlanta, mbps: 9}
    - {src: Princeton, dst: Atlanta, mbps: 9}
  tail_s: 3
