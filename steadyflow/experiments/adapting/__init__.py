"""The parts of `steadyflow flexibility`: reading its options, and presenting its answers."""
