"""The experiments of Folia and Rattray (2018) and of Folia (2017), with the published numbers beside ours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist

import aggjax as aj

from . import common
from .common import PREDATION, PREDATION_RATES, TRANSLATION, TRANSLATION_TRUTH, both_filters, quietly, table

SEEDS = 5
POSTERIORS = {
    "lotka_volterra_integrated": {
        "theta1": (0.4939, 0.0054),
        "theta2": (0.002491, 0.000052),
        "theta3": (0.2978, 0.0105),
    },
    "lotka_volterra_averaged": {"theta1": (0.4803, 0.0056), "theta2": (0.002271, 0.000052), "theta3": (0.2428, 0.0105)},
    "translation_integrated": {
        "c_p": (196.9, 25.6),
        "d_p": (0.9974, 0.0433),
        "s": (0.0995, 0.0093),
        "k": (0.0312, 0.0039),
        "m0": (392.6, 49.1),
    },
    "translation_averaged": {
        "c_p": (254.2, 23.3),
        "d_p": (0.9822, 0.0364),
        "s": (0.0349, 0.0251),
        "k": (0.0236, 0.0017),
        "m0": (589.0, 44.0),
    },
}
# By window length: KF1's alpha and sigma, then KF2's.
TABLE_5 = {
    0.1: (3.081, 1.670, 4.171, 1.974),
    0.5: (1.956, 1.199, 4.121, 2.068),
    1.0: (1.493, 0.799, 4.123, 2.083),
    2.0: (1.064, 0.485, 4.208, 2.091),
}
# Median, lower and upper quartile.
TABLE_6 = {
    "KF1": {
        "theta1": (0.48160, 0.47770, 0.48651),
        "theta2": (0.00227, 0.00222, 0.00232),
        "theta3": (0.24773, 0.23927, 0.25797),
    },
    "KF2": {
        "theta1": (0.49746, 0.49278, 0.50122),
        "theta2": (0.00248, 0.00244, 0.00254),
        "theta3": (0.30047, 0.29320, 0.31061),
    },
}
THESIS_5_2 = {
    "KF1": {
        "c_p": (251.27, 232.98, 270.34),
        "d_p": (0.9748, 0.9526, 0.9873),
        "s": (3.6e-8, 2.6e-8, 4.1e-8),
        "k": (0.0236, 0.0226, 0.0239),
        "m0": (579.42, 577.36, 611.25),
    },
    "KF2": {
        "c_p": (213.68, 191.01, 240.47),
        "d_p": (0.9891, 0.9694, 1.0074),
        "s": (0.1018, 0.0993, 0.1059),
        "k": (0.0274, 0.0255, 0.0321),
        "m0": (441.04, 378.62, 475.29),
    },
}
THESIS_4_7 = {
    "KF1": (0.4303, 9.3078, 0.5067, 0.6645, 23.597, 0.3248, 8.4379, 5.4389),
    "KF2": (0.4406, 9.0071, 0.5149, 0.8988, 22.195, 0.4760, 7.0199, 4.1378),
}


def posteriors() -> None:
    """Tables 2 and 3, on the authors' data, at default settings."""
    checks = []
    for file, published in POSTERIORS.items():
        model, priors, exposure = (
            (PREDATION, common.PREDATION_PRIORS, 2)
            if "lotka" in file
            else (TRANSLATION, common.TRANSLATION_PRIORS, 0.5)
        )
        model = model.ignoring_aggregation() if "averaged" in file else model
        data = aj.read(common.shared(f"data/folia2018/{file}.csv"), exposure=exposure)
        for sampler, seeds in {"nuts": SEEDS, "adaptive_mh": int("integrated" in file)}.items():
            runs = [quietly(aj.sample, model, data, priors, sampler=sampler, seed=seed) for seed in range(seeds)]
            if not runs:
                continue
            ours = np.array([run.summary().loc[list(published), ["mean", "sd", "r_hat"]] for run in runs])
            means, sds = np.array(list(published.values())).T
            worst = np.abs((ours[..., 0] - means) / sds).max(), np.abs(ours[..., 1] / sds - 1).max(), ours[..., 2].max()
            checks.append((file, sampler, seeds, *worst, sum(run.stats["diverging"].sum() for run in runs)))
            if sampler == "nuts":
                table(
                    [file, "published", "ours, seed 0"],
                    (
                        (n, f"{m} ± {s}", f"{a:.4g} ± {b:.2g}")
                        for (n, (m, s)), (a, b, _) in zip(published.items(), ours[0], strict=True)
                    ),
                )
    table(["data", "sampler", "seeds", "worst mean, in sd", "worst relative sd", "worst R-hat", "divergences"], checks)


def ornstein_uhlenbeck() -> None:
    """Table 5 and Figure 1: medians over 20 datasets of the posterior mean. The truth is 4, 2 and 0.5."""
    model, known = aj.catalog.ornstein_uhlenbeck(), {"x0": 20, "s": 0}

    def rows() -> Iterator[tuple[Any, ...]]:
        for window, published in TABLE_5.items():
            times = window * np.arange(1, 101)
            problems = both_filters(model, known | {"alpha": 4, "sigma": 2}, times=times, exposure=window, cells=20)
            for (name, problem), theirs in zip(problems.items(), (published[:2], published[2:]), strict=True):
                draws = quietly(
                    aj.sample, *problem, known | dict.fromkeys(("alpha", "sigma"), aj.Free(1)), pooled=False, chains=2
                ).draws
                quantities = draws["alpha"], draws["sigma"], draws["sigma"] ** 2 / (2 * draws["alpha"])
                alpha, sigma, variance = (float(np.median(each.mean(axis=(0, 1)))) for each in quantities)
                yield window, name, theirs[0], alpha, theirs[1], sigma, variance

    table(["window", "filter", "alpha, published", "ours", "sigma, published", "ours", "stationary variance"], rows())


def _repeated_fits(
    model: aj.Model, truth: dict[str, float], known: dict[str, float], design: dict[str, Any], published: dict[str, Any]
) -> None:
    """Like the originals, these begin at the true values."""
    datasets = [both_filters(model, truth | known, **design, seed=seed) for seed in range(100)]
    starts, rows = {name: aj.Free(value) for name, value in truth.items()} | known, []
    for name, theirs in published.items():
        with common.compilations() as compiled:
            fits = [quietly(aj.fit, *problems[name], starts, search=False) for problems in datasets]
        count = sum("_evaluate_points" in function for function, _ in compiled)
        print(
            f"{name}: {sum(fit.converged for fit in fits)} of 100 converged; the likelihood was compiled "
            f"{count} time(s)."
        )
        for parameter, (median, low, high) in theirs.items():
            ours = np.percentile([fit.params[parameter] for fit in fits], [50, 25, 75])
            shown = (f"{a:.4g} [{b:.4g}, {c:.4g}]" for a, b, c in ((median, low, high), ours))
            rows.append((name, parameter, truth[parameter], *shown, "yes" if low <= ours[0] <= high else "no"))
    table(["filter", "parameter", "truth", "published", "ours", "inside their quartiles"], rows)


def lotka_volterra() -> None:
    """Table 6: medians and quartiles of the maximum likelihood over 100 datasets of 40 cells."""
    _repeated_fits(PREDATION, PREDATION_RATES, {"s": 3.0}, common.PREDATION_DESIGN | {"cells": 40}, TABLE_6)


def translation() -> None:
    """Thesis Table 5.2, which had 10 datasets of 30 cells: the same over 100."""
    _repeated_fits(TRANSLATION, TRANSLATION_TRUTH, {}, common.TRANSLATION_DESIGN | {"cells": 30}, THESIS_5_2)


def gene_expression() -> None:
    """Thesis Table 4.7: posterior medians from 30 cells read in 3-hour windows."""
    means = {"k_P": 10, "k": 1, "b0": 10, "b1": 1, "b2": 10, "b3": 10}
    priors = {name: dist.Exponential(1 / mean) for name, mean in means.items()}
    priors |= {"gamma_R": dist.Gamma(19.36, 44), "gamma_P": dist.Gamma(27.04, 52)}
    columns = []
    for name, problem in both_filters(common.gene_model(), common.GENE_TRUTH, **common.GENE_DESIGN).items():
        summary = quietly(aj.sample, *problem, priors, draws=500).summary().loc[list(common.GENE_TRUTH)]
        print(f"{name}: R-hat up to {summary['r_hat'].max():.3f}, bulk ESS from {summary['ess_bulk'].min():.0f}.")
        columns += [
            THESIS_4_7[name],
            [f"{a:.3g} [{b:.3g}, {c:.3g}]" for a, b, c in summary[["50%", "5%", "95%"]].to_numpy()],
        ]
    header = ["parameter", "truth", "KF1, published", "ours [90%]", "KF2, published", "ours [90%]"]
    table(header, zip(common.GENE_TRUTH, common.GENE_TRUTH.values(), *columns, strict=True))
    datasets = [
        both_filters(common.gene_model(), common.GENE_TRUTH, **common.GENE_DESIGN, seed=seed) for seed in range(20)
    ]
    for name in THESIS_4_7:
        times = [quietly(aj.fit, *problems[name], priors, search=False).params["b2"] for problems in datasets]
        print(
            f"{name}: over 20 datasets, the MAP switch time has quartiles "
            f"{np.round(np.percentile(times, [25, 50, 75]), 2)}."
        )


def bands() -> None:
    """Figures 3 and 10: how often 90% bands hold the truth at the readings' times, in 200 Lotka-Volterra cells."""
    params = PREDATION_RATES | {"s": 3.0}
    truth = aj.simulate(PREDATION, params, **common.PREDATION_DESIGN, cells=200)

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, problem in both_filters(PREDATION, params, **common.PREDATION_DESIGN, cells=200).items():
            for verb in (aj.filter, aj.smooth):
                paths = verb(*problem, params)
                covered = (np.abs(paths.mean - truth.states) <= 1.6449 * paths.sd).mean(axis=(0, 1))
                yield name, verb.__name__, *(f"{share:.1%}" for share in covered)

    table(["filter", "verb", "prey", "predators"], rows())


PARTS = [posteriors, ornstein_uhlenbeck, lotka_volterra, translation, gene_expression, bands]
