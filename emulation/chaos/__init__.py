"""Chaos testing: random requests and faults in a lab, with every probe packet held against the promises.

`actions` draws what happens, and `driver` carries it out through `customers` and `faults`. They and the
`observer` write a `timeline`. The `judge` reads that, the packets, and the `pauses` that the `witness` has
measured, and enters its verdicts in a `tally`. The judge and all that it reads need no lab.
"""
