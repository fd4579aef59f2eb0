"""Metropolis-Hastings: how likely was an O-ring to fail on the morning of the Challenger launch?

The data are the 23 earlier flights, none of them colder than 53 °F. That morning it was 31 °F.
"""

import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.special import ndtr
from scipy.stats import norm

import ppl
from ppl import dist
from ppl.inference import RandomWalk, plots, sample
from ppl.models import dataset


@ppl.model
def probit(m, fahrenheit, failed):
    level = m.sample("level", dist.Normal(0, 3))  # at 70 °F
    slope = m.sample("slope", dist.Normal(0, 0.5))
    m.observe("failed", dist.Bernoulli(ndtr(level + slope * (fahrenheit - 70))), failed)


flights = dataset("orings")
fit = sample(probit(flights.fahrenheit, flights.failed), RandomWalk(), draws=10_000, seed=0)
print(fit)

degrees = np.arange(31, 86)
risk = norm.cdf(fit["level"].reshape(-1, 1) + fit["slope"].reshape(-1, 1) * (degrees - 70))
low, high = np.quantile(risk, [0.05, 0.95], axis=0)
print(f"\nP(cold raises the risk) = {np.mean(fit['slope'] < 0):.3f}")
print(f"P(failure at 31 °F) = {risk[:, 0].mean():.2f}, if the curve holds that far out")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.fill_between(degrees, low, high, alpha=0.25, linewidth=0, label="90% interval")
left.plot(degrees, risk.mean(axis=0), label="posterior mean")
left.plot(flights.fahrenheit, flights.failed, "ko", alpha=0.4, label="flights")
left.set(xlabel="temperature, °F", ylabel="probability of a failure")
left.legend(loc="lower left")
plots.contour(fit, ["level", "slope"], ax=right)
figure.savefig("metropolis.png")
