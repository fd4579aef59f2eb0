import numpy as np
import pytest
from scipy import stats

from ppl import dist
from ppl.inference import priors
from ppl.inference.priors.elicitation import FAMILIES


def test_the_beta_with_a_tenth_in_each_tail():
    prior = priors.elicit(dist.Beta, quantiles=[0.1, 0.5], probabilities=[0.1, 0.9])
    assert (prior.a, prior.b) == pytest.approx((2.20419, 5.50464), abs=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize("p", [(0.025, 0.975), (0.5, 0.6), (1e-6, 0.5)])
@pytest.mark.parametrize("a", [0.05, 1, 300, 1e6])
@pytest.mark.parametrize("b", [0.3, 1e5])
def test_extreme_parameters_are_recovered(a, b, p):
    gamma = priors.elicit(dist.Gamma, quantiles=stats.gamma.ppf(p, a, 0, 1 / b), probabilities=p)
    assert (gamma.shape, gamma.rate) == pytest.approx((a, b), rel=1e-4)
    beta = priors.elicit(dist.Beta, quantiles=stats.beta.ppf(p, a, b), probabilities=p)
    assert (beta.a, beta.b) == pytest.approx((a, b), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_every_family_meets_its_quantiles(family):
    known = {"df": 4} if family is dist.StudentT else {}
    count = len(FAMILIES[family][2](0.0, 1.0)) - len(known)
    for x in ([0.2, 0.7], [1e-5, 3e-3], [0.5, 0.5001]):
        x, p = x[-count:], [0.05, 0.9][-count:]
        prior = priors.elicit(family, quantiles=x, probabilities=p, **known)
        assert prior.cdf(x) == pytest.approx(p, abs=1e-8)


def test_held_parameters_any_order_and_spare_quantiles_that_agree():
    z = stats.norm.ppf(0.9)
    held = priors.elicit(dist.Normal, quantiles=1e5 + 1e-2, probabilities=0.9, loc=1e5)
    assert held.scale == pytest.approx(1e-2 / z)
    spare = priors.elicit(dist.Normal, quantiles=[5, 1, 3], probabilities=[0.9, 0.1, 0.5])
    assert (spare.loc, spare.scale) == pytest.approx((3, 2 / z))


@pytest.mark.parametrize(
    ("family", "x", "p", "known", "message"),
    [
        (dist.Normal, [0, 1, 5], [0.1, 0.5, 0.9], {}, r"No Normal has.*nearest found is Normal\("),
        (dist.Normal, [-1], [0.9], {"loc": 0}, "No Normal has"),
        (dist.Normal, [0], [0.5], {"loc": 0}, "do not settle 'scale'"),
        (dist.Beta, [0.5, 0.1], [0.1, 0.9], {}, "must rise together"),
        (dist.Beta, [10, 50], [0.1, 0.9], {}, "strictly between 0 and 1"),
        (dist.Beta, [0.1, 0.5], [10, 90], {}, "probabilities must lie between 0 and 1"),
        (dist.Beta, [0.1], [0.1], {}, "2 parameters to find.*from 1 quantiles"),
        (dist.Beta, [0.1, 0.2], [0.1], {}, "lists of one length"),
        (dist.Beta, [0.1, np.nan], [0.1, 0.2], {}, "missing value"),
        (dist.Gamma, [1], [0.5], {"scale": 1}, "no parameter 'scale'"),
        (dist.Gamma, [1], [0.5], {"shape": -1}, "shape must be positive"),
        (dist.Poisson, [1], [0.5], {}, "family must be one of"),
    ],
)
def test_what_cannot_be_met_is_refused(family, x, p, known, message):
    with pytest.raises(ValueError, match=message):
        priors.elicit(family, quantiles=x, probabilities=p, **known)
