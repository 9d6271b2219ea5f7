"""Ready models. Each is a few lines: print one, or copy its source, to make your own.

All are read through one channel that integrates over the exposure, with Normal noise of standard
deviation `s`. Species are molecule numbers, rates are per the data's unit of time, and a gain `k`
is light per molecule and time.
"""

from ..errors import check_whole
from .channels import Integral
from .model import Model
from .network import ReactionNetwork
from .noise import Normal
from .sde import SDE

__all__ = [
    "delayed_feedback",
    "gene_expression",
    "lotka_volterra",
    "negative_feedback",
    "ornstein_uhlenbeck",
    "refractory_promoter",
    "transcription_switches",
    "translation_inhibition",
    "two_state_promoter",
]


def ornstein_uhlenbeck() -> Model:
    """Relaxation at rate `alpha` from `x0`, driven by noise `sigma`.

    Set `s` to 0 for noise-free readings.
    """
    process = SDE(drift={"X": "-alpha*X"}, noise={"X": "sigma"})
    return Model(process, initial={"X": "x0"}, observe={"y": Integral("X", Normal("s"))})


def lotka_volterra() -> Model:
    """Prey and predators, of which only the prey are seen (Folia and Rattray 2018, section 5)."""
    network = ReactionNetwork("""
        prey -> 2 prey;                theta1*prey
        prey + predator -> 2 predator; theta2*prey*predator
        predator -> ;                  theta3*predator
        prey0 = 10; predator0 = 100
    """)
    initial = {"prey": "prey0", "predator": "predator0"}
    return Model(network, initial=initial, observe={"y": Integral("prey", Normal("s"))})


def translation_inhibition() -> Model:
    """A protein that falls from `m0` molecules once translation is cut to `c_p` (Folia and Rattray 2018, section 6)."""
    network = ReactionNetwork("""
        -> P; c_p
        P -> ; d_p*P
    """)
    return Model(network, initial={"P": "m0"}, observe={"light": Integral("k*P", Normal("s"))})


def gene_expression() -> Model:
    """A pulse of transcription that peaks at time `b2`, from the basal fixed point (Folia 2017, section 4.3)."""
    network = ReactionNetwork("""
        -> R;       b0*exp(-b1*(t - b2)^2) + b3
        R -> ;      gamma_R*R
        R -> R + P; k_P*R
        P -> ;      gamma_P*P
    """)
    initial = {"R": "b3/gamma_R", "P": "b3*k_P/(gamma_R*gamma_P)"}
    return Model(network, initial=initial, observe={"light": Integral("k*P", Normal("s"))})


def two_state_promoter() -> Model:
    """One gene copy that switches on and off, and is transcribed while it is on."""
    network = ReactionNetwork("""
        off -> on;    k_on*off
        on -> off;    k_off*on
        on -> on + R; k_R*on
        R -> ;        gamma_R*R
        R -> R + P;   k_P*R
        P -> ;        gamma_P*P
        off = 1; on = 0
    """)
    return Model(network, initial="stationary", observe={"light": Integral("k*P", Normal("s"))})


def refractory_promoter() -> Model:
    """As `two_state_promoter`, but after a burst the gene rests, and must recover before it can switch on again."""
    network = ReactionNetwork("""
        off -> on;      k_on*off
        on -> resting;  k_off*on
        resting -> off; k_recover*resting
        on -> on + R;   k_R*on
        R -> ;          gamma_R*R
        R -> R + P;     k_P*R
        P -> ;          gamma_P*P
        off = 1; on = 0; resting = 0
    """)
    return Model(network, initial="stationary", observe={"light": Integral("k*P", Normal("s"))})


def transcription_switches(switches: int = 2) -> Model:
    """Transcription at `beta0` until time `t1`, then at `beta1` until `t2`, and so on, from a stationary start."""
    count = check_whole("switches", switches)
    levels = "".join(f"beta{index}, t < t{index + 1}, " for index in range(count))
    network = ReactionNetwork(f"""
        -> R;       piecewise({levels}beta{count})
        R -> ;      gamma_R*R
        R -> R + P; k_P*R
        P -> ;      gamma_P*P
    """)
    return Model(network, initial="stationary", observe={"light": Integral("k*P", Normal("s"))})


def negative_feedback() -> Model:
    """A protein that enters the nucleus and represses its own gene.

    It oscillates if the Hill exponent `n` is large.
    """
    network = ReactionNetwork("""
        -> R;       k_R/(1 + (N/K)^n)
        R -> ;      gamma_R*R
        R -> R + P; k_P*R
        P -> N;     k_N*P
        N -> ;      gamma_N*N
    """)
    initial = {"R": "R0", "P": "P0", "N": "N0"}
    return Model(network, initial=initial, observe={"light": Integral("k*(P + N)", Normal("s"))})


def delayed_feedback() -> Model:
    """The Hes oscillator: a protein represses its own gene after a delay `tau`.

    The rhythm may be self-sustained.
    """
    network = ReactionNetwork("""
        -> R;       k_R/(1 + (delay(P, tau)/K)^n)
        R -> ;      gamma_R*R
        R -> R + P; k_P*R
        P -> ;      gamma_P*P
    """)
    return Model(network, initial="settled", observe={"light": Integral("k*P", Normal("s"))})
