"""Importance sampling: which factors bear on infection after a caesarean birth?

The mean weight estimates a model's evidence. Setting one coefficient to zero and estimating it
again gives the Bayes factor for that predictor.
"""

import matplotlib.pyplot as plt
import numpy as np

from ppl.inference import importance, plots
from ppl.models import dataset, probit

births = dataset("caesarean")
names = ["intercept", "planned", "risk", "antibiotics"]
x = np.column_stack([np.ones(7), *(births[name] for name in names[1:])])


def weigh(x, seed):
    """With no proposal given, a multivariate t is fitted at the posterior's mode."""
    return importance(probit(x, births.infections, births.births), draws=50_000, seed=seed)


full = weigh(x, seed=0)
print(f"beta: {', '.join(names)}\n{full}\n")
for i in (1, 2, 3):
    # A column of zeros drops the predictor and keeps the shape, so nothing compiles again.
    without = weigh(x * (np.arange(4) != i), seed=i).log_evidence
    gain, error = full.log_evidence - without, np.hypot(full.log_evidence.se, without.se)
    print(f"log Bayes factor for {names[i]}: {gain:.3f} ± {error:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
plots.forest(full, ax=left)
left.set_yticklabels(names)
left.axvline(0, color="grey", linewidth=0.8)
left.set_title("Probit coefficients", fontsize="medium")
plots.weights(full, ax=right)
figure.savefig("importance.png")
