"""What it costs a network to adapt to changing demand.

Equation numbers are those of Martínez Alba et al., Modeling the Cost of Flexibility in Communication
Networks. Nothing is imported here, so that the controller can write `records` without loading SciPy.
"""
