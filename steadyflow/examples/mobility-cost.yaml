# Three synthetic flights at the least cost, for `steadyflow plan mobility` and the dashboard.
version: 1
network: {source: sndlib/cost266, capacity_mbps: 2000}
mobility:
  objective: cost
  pricing: per-link          # or per-bandwidth
  migration_weight: 0.1      # a migration costs this share of one VM and one link
  datacenters: [Madrid, Hamburg, Budapest]
  flights:
    slots: 7
    routes: [[LIS, HEL], [MAD, WAW], [SVQ, BER]]
  satellite: {cost: 300}     # at the paper's 130 it is often cheaper than a station and its links
