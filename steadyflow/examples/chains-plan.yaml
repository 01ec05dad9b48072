# For `steadyflow plan chains`: 25 synthetic requests on nobel-eu, with 16 cores beside every switch.
version: 1
network: {source: sndlib/nobel-eu, capacity_mbps: 6000, cores: 16}
chains:
  workload: {requests: 25, seed: 1}
