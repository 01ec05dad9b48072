"""The methods' names, apart from the solvers."""

CONFIGURATIONS = {
    **{
        routing + sizing: (routing, sizing)
        for routing in ("direct", "preferDC")
        for sizing in ("MIN", "MAX", "NA")
    },
    "throughDC": ("throughDC", "MIN"),
}
"""The heuristic's, as in Tables 2 and 3. In a data centre, post-allocation makes the sizing irrelevant."""
METHODS = ("default", "exact", "heuristic", "reference", *CONFIGURATIONS)
