"""Cells that differ, and whether the stated uncertainty holds."""

import numpy as np
import numpyro.distributions as dist

import aggjax as aj

from . import common
from .common import TRANSLATION, TRANSLATION_DESIGN, TRANSLATION_TRUTH, quietly, table, timed

PRIORS = {
    "c_p": dist.LogNormal(5, 2),
    "d_p": dist.LogNormal(0, 1),
    "m0": dist.LogNormal(6, 2),
    "k": dist.LogNormal(-3, 2),
    "s": dist.HalfNormal(1),
}


def two_groups() -> None:
    """Thesis section 5.3: 30 cells, half starting at 400 molecules and half at 300."""
    data = aj.simulate(
        TRANSLATION, TRANSLATION_TRUTH | {"m0": np.repeat([400, 300], 15)}, **TRANSLATION_DESIGN, cells=30
    ).data
    posterior, seconds = timed(aj.sample, TRANSLATION, data, PRIORS | {"m0": aj.PerCell(dist.LogNormal(6, 1))})
    means = posterior.draws["m0"].mean(axis=(0, 1)).reshape(2, 15)
    table(
        ["true m0", "lowest posterior mean", "average", "highest"],
        ((m0, x.min(), x.mean(), x.max()) for m0, x in zip((400, 300), means, strict=True)),
    )
    print(f"R-hat of the shared parameters: up to {posterior.summary()['r_hat'][:4].max():.4f}. {seconds:.0f} s.")


def population() -> None:
    """100 cells whose degradation rate has mean 0.97 and cv 0.25."""
    truth = aj.simulate(
        TRANSLATION, TRANSLATION_TRUTH | {"d_p": aj.Population(mean=0.97, cv=0.25)}, **TRANSLATION_DESIGN, cells=100
    )
    priors = PRIORS | {"d_p": aj.Population(mean=dist.LogNormal(0, 1), cv=dist.HalfNormal(0.5))}
    posterior, seconds = timed(aj.sample, TRANSLATION, truth.data, priors)
    summary, (low, high) = posterior.summary(), np.percentile(posterior.draws["d_p"], [5, 95], axis=(0, 1))
    table(["parameter", "mean", "sd"], summary.loc[["d_p_mean", "d_p_cv"], ["mean", "sd"]].itertuples())
    covered = np.mean((low < truth.params["d_p"]) & (truth.params["d_p"] < high))
    print(
        f"Of all {len(summary)} parameters: R-hat up to {summary['r_hat'].max():.4f}, ESS from "
        f"{summary[['ess_bulk', 'ess_tail']].min().min():.0f}."
    )
    print(f"The cells' 90% intervals cover {covered:.0%}. {seconds:.0f} s, compilation included.")


def calibration() -> None:
    """How often 90% intervals hold the truth, over 200 Gillespie datasets of 30 cells, under the paper's priors."""
    covered: dict[str, list[list[bool]]] = {"KF1": [], "KF2": []}
    for seed in range(200):
        for name, problem in common.both_filters(
            TRANSLATION, TRANSLATION_TRUTH, **TRANSLATION_DESIGN, cells=30, seed=seed
        ).items():
            summary = quietly(
                aj.sample, *problem, common.TRANSLATION_PRIORS, chains=2, draws=400, warmup=100, seed=seed
            ).summary()
            covered[name].append(
                [summary["5%"][key] < value < summary["95%"][key] for key, value in TRANSLATION_TRUTH.items()]
            )
    table(
        ["filter", *TRANSLATION_TRUTH],
        ((name, *(f"{x:.1%}" for x in np.mean(each, axis=0))) for name, each in covered.items()),
    )


def identifiability() -> None:
    """The thesis's gene-expression model with no informative prior."""
    models = {
        "from the basal fixed point of its own rates": (aj.catalog.gene_expression(), {"s": 1}),
        "from a known state": (common.gene_model(), {}),
    }
    for seed in range(4):
        data = aj.simulate(common.gene_model(), common.GENE_TRUTH, **common.GENE_DESIGN, seed=seed).data
        for name, (model, known) in models.items():
            fit = quietly(
                aj.fit, model, data, {key: aj.Free(value) for key, value in common.GENE_TRUTH.items()} | known
            )
            print(
                f"Dataset {seed}, {name}:",
                *(text.split(". ")[0] for text in fit.warnings or ["no warning"]),
                flush=True,
            )


def hes1() -> None:
    """Three models of 27 real Hes1 luciferase cells, each with and without aggregation."""
    data = aj.read(common.shared("data/hes1/hes1_luciferase.csv"), exposure=0.5)
    channel = {"light": aj.Integral("k*P", aj.noise.Normal(7))}
    one_stage = aj.Model(aj.ReactionNetwork("-> P; c\nP -> ; d*P"), initial="stationary", observe=channel)
    two_stage = aj.Model(
        aj.ReactionNetwork("-> R; c\nR -> ; g*R\nR -> R + P; k_p*R\nP -> ; d*P"), initial="stationary", observe=channel
    )
    pooled = {"c": dist.LogNormal(0, 3), "d": dist.LogNormal(0, 1.5), "k": dist.LogNormal(3, 3)}
    varying = pooled | {name: aj.Population(mean=pooled[name], cv=dist.HalfNormal(1)) for name in ("c", "k")}
    models = {
        "pooled": (one_stage, pooled),
        "population": (one_stage, varying),
        "two-stage population": (two_stage, varying | {"g": dist.LogNormal(0, 1.5), "k_p": dist.LogNormal(1, 2)}),
    }
    fits, checks = {}, []
    for title, (aggregated, priors) in models.items():
        for name, model in {f"{title}, KF2": aggregated, f"{title}, KF1": aggregated.ignoring_aggregation()}.items():
            fit = fits[name] = quietly(aj.fit, model, data, priors)
            paths = aj.filter(model, data, fit)
            replicates = quietly(aj.predictive, model, data, fit, draws=40, simulator="lna").values
            spreads = [np.nanmean(each, axis=-2).std(axis=-2).mean() for each in (replicates, data.values)]
            correlation = paths.autocorrelation(1)["autocorrelation"].iloc[0]
            checks.append((name, fit.params["d"], correlation, np.nanmean(paths.residuals**3), spreads[0] / spreads[1]))
            shared = ", ".join(
                f"{key} {fit.params[key]:.3g} ± {x:.2g}" for key, x in fit.standard_errors.items() if not np.ndim(x)
            )
            print(f"{name}: {shared}", *fit.warnings, sep="\n    ", flush=True)
    table(
        ["model", "log-likelihood", "parameters", "AIC above the best"],
        (
            (n, f"{x.log_likelihood:.1f}", int(x.parameters), f"{x.difference:.1f}")
            for n, x in aj.compare(fits).iterrows()
        ),
    )
    table(
        ["model", "d", "residuals: lag-1 correlation", "third moment", "spread of cells' means, simulated over real"],
        checks,
    )


def bursting() -> None:
    """Each method on the bursting cells in ../shared, whose k_on is 0.5, with its bias as the checks measure it."""
    data = aj.read(common.shared("lab-cases/bursting.csv"), exposure=1 / 12)
    params = {"gamma_R": 0.7, "k_P": 20, "gamma_P": 1.9, "k": 12}
    params |= {name: dist.LogNormal(centre, 2) for name, centre in {"k_on": 0, "k_off": 1, "k_R": 4, "s": 1}.items()}
    methods = {
        "LNA()": aj.LNA(),
        "LNA(restart=False)": aj.LNA(False),
        "MomentClosure()": aj.MomentClosure(),
    }
    fits = (
        (name, *timed(aj.fit, aj.catalog.two_state_promoter(), data, params, method=x)) for name, x in methods.items()
    )
    table(
        ["method", "k_on", "standard error", "bias", "real spread", "s"],
        (
            (name, fit.params["k_on"], fit.standard_errors["k_on"], *fit.checks["figure"].iloc[:2], s)
            for name, fit, s in fits
        ),
    )


PARTS = [bursting, two_groups, population, calibration, identifiability, hes1]
