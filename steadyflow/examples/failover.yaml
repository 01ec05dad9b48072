# On NSFNet, a link fails under a survivable flow and under one that waits for the controller.
version: 1
network: {source: sndlib/nobel-us, capacity_mbps: 10}
events:
  - {at: 0, add: {id: protected, src: San-Diego, dst: Atlanta, mbps: 2, guarantee: survivable}}
  - {at: 0, add: {id: unprotected, src: San-Diego, dst: Atlanta, mbps: 2}}
  - {at: 2, fail: [Houston, Atlanta]}
