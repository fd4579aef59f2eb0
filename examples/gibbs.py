"""Gibbs sampling: when did disasters in British coal mines become rarer, and by how much?

No conditional is written here. `Gibbs()` derives them from the model, and prints what it found.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ppl
from ppl import dist
from ppl.inference import Gibbs, plots, predict, sample
from ppl.models import dataset


@ppl.model
def coal(m, year, y=None):
    switch = m.sample("switch", dist.DiscreteUniform(1851, 1962))  # the last year of the old rate
    b = m.sample("b", dist.Exponential(0.1))
    rate = m.sample("rate", dist.Exponential(b), shape=2)
    m.observe("y", dist.Poisson(jnp.where(year <= switch, rate[0], rate[1])), y)


year, disasters = dataset("coal").values()
fit = sample(coal(year, disasters), Gibbs(), draws=2500, seed=0)
print(fit)

before, after = fit["rate"][..., :1], fit["rate"][..., 1:]
low, high = np.quantile(1 - after / before, [0.025, 0.975])
print(f"\nThe rate fell by between {low:.0%} and {high:.0%} (95% interval).")
print(f"P(the last year of the old rate was 1891) = {np.mean(fit['switch'] == 1891):.2f}")

rates = np.where(year <= fit["switch"][..., None], before, after).reshape(-1, len(year))
figure, axes = plt.subplot_mosaic("aa;bc", figsize=(8, 5), layout="constrained")
figure.get_layout_engine().set(h_pad=0.1, w_pad=0.1)
ax = axes["a"]
ax.plot(year, disasters, "k.", label="observed")
ax.plot(year, rates.mean(axis=0), label="posterior mean rate")
band = np.quantile(rates, [0.025, 0.975], axis=0)
ax.fill_between(year, *band, alpha=0.25, linewidth=0, label="95% interval")
ax.set(title="Disasters in British coal mines", ylabel="disasters in the year")
ax.legend(loc="upper right", ncols=3, frameon=False, fontsize="small")
plots.density({"Last year of the old rate": fit["switch"].ravel()}, ax=axes["b"])
plots.predictive(predict(fit)["y"], disasters, ax=axes["c"])
axes["b"].set_xlabel("year")
axes["c"].set(xlabel="disasters in a year", ylabel="share of years")
axes["c"].set_title("Posterior predictive check", fontsize="medium")
for ax in axes.values():
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("gibbs.png")
