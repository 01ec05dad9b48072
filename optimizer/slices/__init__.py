"""Network slices that trade energy against latency.

After Borylo et al., "Latency and energy-aware provisioning of network slices in cloud networks". Equation
numbers are that paper's.
"""
