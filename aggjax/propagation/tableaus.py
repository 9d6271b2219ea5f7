"""The coefficients of two Runge-Kutta pairs. diffrax has them too, but takes a second to import."""

from typing import NamedTuple


class Tableau(NamedTuple):
    """The last stage is the result.

    The first is explicit, and the others have `diagonal` for their own derivative.
    """

    nodes: list[float]  # each stage's time, as a share of the step
    rows: list[list[float]]  # of Butcher's matrix, below its diagonal
    diagonal: float
    error: list[float]  # the stages' weights in the error's estimate
    order: int  # of the error's estimate


# Tsitouras (2011), of order 5(4).
EXPLICIT = Tableau(
    [0.0, 0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0],
    [
        [],
        [0.161],
        [-0.008480655492356989, 0.335480655492357],
        [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
        [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
        [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383],
        [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774],
    ],
    0.0,
    [
        0.0017800110522257773,
        0.0008164344596567463,
        -0.007880878010261994,
        0.1447110071732629,
        -0.5823571654525552,
        0.45808210592918686,
        -0.015151515151515152,
    ],
    5,
)
# ESDIRK4(3)6L of Kennedy and Carpenter (2003), which is L-stable.
IMPLICIT = Tableau(
    [0.0, 0.5, 0.332, 0.62, 0.85, 1.0],
    [
        [],
        [0.25],
        [0.137776, -0.055776],
        [0.14463686602698217, -0.22393190761334475, 0.4492950415863626],
        [0.09825878328356477, -0.5915442428196704, 0.8101210538282996, 0.283164405707806],
        [0.15791629516167136, 0.0, 0.18675894052400077, 0.6805652953093346, -0.27524053099500667],
    ],
    0.25,
    [
        0.0032044943984591845,
        0.0,
        -0.002446251136679456,
        -0.021480075919587227,
        0.04394686806857245,
        -0.02322503541076487,
    ],
    4,
)
