"""Functions and protected paths over the periods of a day, at the least energy.

Equation and section numbers are those of the thesis that docs/periods.md describes.
"""
