# Three policies on two networks, under a synthetic workload: steadyflow sweep examples/policies.yaml
version: 1
title: Which policy accepts the most?
networks:
  - {source: sndlib/nobel-us, capacity_mbps: [100, 1000]}   # each seed draws its own capacities
  - {source: sndlib/polska, capacity_mbps: [100, 1000]}
workload: {kind: flows, requests: 80, split: false}
policies: [least_loaded.py, mcfp, default]
parameters:
  workload.critical_ratio: [0.3, 0.6, 0.9]
seeds: 5
