"""The bootstrap: how well do 15 law schools fix the correlation of test scores with grades?"""

import matplotlib.pyplot as plt
import numpy as np

from ppl.inference import bootstrap, jackknife, plots, stats
from ppl.models import dataset

lsat, gpa = dataset("law").values()
result = bootstrap((lsat, gpa), stats.correlation, paired=True, seed=0)
print(result, end="\n\n")

# The replicates are skewed, so the methods disagree. Two of them pass 1, which BCa cannot.
for method in ("normal", "basic", "percentile", "bca"):
    low, high = result.interval(0.95, method)
    print(f"{method:>10}: {low:.2f} to {high:.2f}")

left_out = jackknife((lsat, gpa), stats.correlation, paired=True)
school = np.abs(left_out.influence).argmax()
print(f"\nWithout school {school}, the correlation is {left_out.replicates[school]:.2f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(lsat, gpa, "o")
left.annotate(f"  school {school}", (lsat[school], gpa[school]), va="center")
left.set(xlabel="mean LSAT score", ylabel="mean grade")
plots.bootstrap(result, ax=right)
right.set(title="", xlabel="correlation in a resample")
figure.savefig("bootstrap.png")
