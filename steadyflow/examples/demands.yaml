# The 66 demands of SNDlib's Polish network, scaled down and requested one after another.
version: 1
network: {source: sndlib/polska, capacity_mbps: 20}
demands:
  source: network            # or a CSV list or matrix
  scale: 0.02
  every_s: 0.1
