"""`steadyflow sweep`: from one file to a grid of runs, and from their results to a report."""
