"""EM: Old Faithful's waits are either short or long. How long is each kind, and how common?

No E or M step is written here. `em` sums out the labels `z`, and maximises over the rest.
"""

import matplotlib.pyplot as plt
import numpy as np

import ppl
from ppl import dist, models
from ppl.inference import em


@ppl.model
def two_kinds(m, y):
    mean, sd = m.param("mean", ppl.ordered(2)), m.param("sd", ppl.positive(2))
    z = m.sample("z", dist.Bernoulli(m.param("share_long", ppl.interval(0, 1))), shape=len(y))
    m.observe("y", dist.Normal(mean[z], sd[z]), y)


waiting = models.dataset("geyser").waiting
fit = em(two_kinds(waiting), init={"mean": [60, 70], "sd": [10, 10], "share_long": 0.5})
print(fit)
long = fit.probabilities["z"][:, 1]
print(f"\nA wait of {waiting[long > 0.5].min()} minutes or more is probably of the long kind.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
grid, shares = np.linspace(40, 110, 300), np.array([1 - fit["share_long"], fit["share_long"]])
parts = shares * np.exp(dist.Normal(fit["mean"], fit["sd"]).log_prob(grid[:, None]))
left.hist(waiting, np.arange(40.5, 111, 3), density=True, color="0.85")
left.plot(grid, parts.sum(axis=1), "k", label="mixture")
left.plot(grid, parts, "--", label=["short waits", "long waits"])
left.set(xlabel="minutes between eruptions", ylabel="density", title="The fitted mixture")
left.legend()
right.plot(fit.path, "k.-")
right.set(xlabel="step", ylabel="log-likelihood", title="The path of EM")
figure.savefig("em.png", dpi=120)
