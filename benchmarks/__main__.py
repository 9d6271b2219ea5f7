import argparse
import importlib
import sys
import time

SUITES = {
    "published": "the experiments of Folia and Rattray (2018) and Folia (2017), beside their numbers",
    "trust": "populations, calibration, identifiability, and the real Hes1 cells",
    "checks": "each check's false-alarm rate and hit rate, and the coverage of robust errors",
    "groups": "drug against vehicle in several dishes, and three real experiments together",
    "instruments": "sliding sums, bad frames and counts",
    "lineages": "dividing cells, and doses",
    "bursts": "the hybrid filter: its speed, and whether it finds the truth",
    "oscillators": "delays, cycles and drifting rates, on simulated and real cells",
    "low_counts": "moment closure, EP, FSP and the particle filter, against one another and their sources",
    "switches": "whether the search finds switch times, for ten seeds on each of three datasets",
    "dsmts": "the Discrete Stochastic Model Test Suite",
    "engines": "the native engine's speed, memory and agreement with diffrax",
    "framework": "networks as rate laws, splines, and the gradient on diffrax",
    "planning": "the errors that design foresees, beside the scatter of fits",
    "studies": "six published studies, each from its file to a posterior",
    "waits": "the whole wait for groups, populations, delays and the command, and the surrogate's exactness",
    "speed": "times and ratios; run it with nothing else running",
}

parser = argparse.ArgumentParser("python -m benchmarks", epilog="; ".join(f"{k}: {v}" for k, v in SUITES.items()))
parser.add_argument("suite", choices=SUITES)
parser.add_argument("parts", nargs="*", help="which parts of the suite to run (default: all)")
arguments = parser.parse_args()

from .common import Absent  # noqa: E402

parts = {part.__name__: part for part in importlib.import_module(f".{arguments.suite}", __package__).PARTS}
if unknown := set(arguments.parts) - set(parts):
    sys.exit(f"No part is called {', '.join(unknown)}. The parts are {', '.join(parts)}.")
for name in arguments.parts or parts:
    print(f"\n## {name}: {parts[name].__doc__}\n", flush=True)
    began = time.perf_counter()
    try:
        parts[name]()
    except Absent as reason:
        print(f"Skipped: {reason}")
    print(f"\n({time.perf_counter() - began:.0f} s)", flush=True)
