"""NUTS on a logistic regression with 25 predictors, as the rows grow tenfold.

The chains are short, 150 steps of warm-up and 150 draws, so that the larger case ends in minutes.
"""

from .gradients import case

CASES = {size: case(f"logistic_{rows}", 150) for size, rows in (("1e4", 10**4), ("1e5", 10**5))}
