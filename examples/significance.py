"""Tests: do chicks grow heavier on soybean than on linseed, and could this trial have told?

A permutation test answers the first question, and a simulation of the same test the second.
"""

import jax
import matplotlib.pyplot as plt

from ppl import dist
from ppl.inference import permutation_test, plots, study
from ppl.models import dataset

chicks = dataset("chickwts")
soybean, linseed = (chicks.weight[chicks.feed == feed] for feed in ("soybean", "linseed"))
spread = ((soybean.var(ddof=1) + linseed.var(ddof=1)) / 2) ** 0.5


def difference(x, y):
    return x.mean() - y.mean()


def simulate(key, gain, chicks):
    first, second = jax.random.split(key)
    noise = dist.Normal(0, spread)
    return gain + noise.sample(first, chicks), noise.sample(second, chicks)


def procedure(key, data):
    return permutation_test(data, difference, alternative="greater", resamples=199, seed=key)


test = permutation_test((soybean, linseed), difference, alternative="greater", seed=0)
print(test, end="\n\n")

# The trial had about 13 chicks on each feed.
settings = {"gain": [0, 15, 30, 45, 60, 75], "chicks": [13, 40]}
power = study(simulate, procedure, settings=settings, seed=0)
print(power)
print(f"\nA true gain of 30 g would be found in only {power.rejection[2, 0]:.0%} of such trials.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
plots.null(test, ax=left)
left.set_xlabel("difference of means with the feeds shuffled, g")
plots.power(power, "gain", ax=right)
right.set(xlabel="true gain, g", ylabel="power at the 5% level")
figure.savefig("significance.png")
