"""Time `solve(accuracy=)` on textbook models, or measure how well `check` covers known errors.

python benchmarks/accuracy.py               # fails if a target is missed
python benchmarks/accuracy.py --coverage    # on seeds that the tests do not use
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import known_values as known

MOST_SECONDS = 30
SEEDS = range(1000, 1025)


def timed(model, values, tolerances, **options):
    """Print a solve's time and errors, and return whether both are within their targets."""
    began, cpu_began = time.perf_counter(), time.process_time()
    solution = model.solve(**options)
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu_began
    errors = abs(solution.value(x=list(values)) - np.array(list(values.values())))
    met = seconds < MOST_SECONDS and (errors <= tolerances).all()
    report = solution.report
    print(
        f"{model.name}, {options}: {seconds:.1f} s ({cpu:.1f} s of CPU), "
        f"{len(solution.to_frame()):,} nodes, true error {errors.max():.2g}, estimated "
        f"{report.estimated_error:.2g}, converged {report.converged}: {'ok' if met else 'MISSED'}"
    )
    return met


def targets():
    assets, put = known.birge_louveaux(), known.longstaff_schwartz()
    integrator, values = known.double_integrator(), known.DOUBLE_INTEGRATOR_VALUES
    for model in assets, put, integrator:  # Compiling is not timed.
        model.solve(grid={"x": 21})
    results = [
        timed(assets, {55: 1.51408}, 0.002, accuracy=0.002, at={"x": 55}),
        # The value grows beyond any domain, so only extrapolation is accurate everywhere.
        timed(assets, {55: 1.51408}, 0.002, accuracy=0.002, outside="extrapolate"),
        timed(put, {36: 4.478}, 0.002, accuracy=0.002),
    ]
    for state, value in values.items():
        accuracy = round(0.02 * value, 2)
        options = {"accuracy": accuracy, "at": {"x": state}}
        results.append(timed(integrator, {state: value}, 0.02 * value, **options))
    results.append(timed(integrator, values, 0.02 * np.array(list(values.values())), accuracy=3.0))
    return all(results)


def coverage():
    pairs = []
    for family in known.FAMILIES:
        own = [pair for seed in SEEDS for pair in known.measure(family, seed)]
        summarise(family.__name__, own)
        pairs += own
    return summarise("all", pairs)


def summarise(name, pairs):
    """Print the figures of some (estimated, true) errors, and return whether they are on target."""
    estimated, true = np.transpose(pairs)
    covered, ratio = (estimated >= true).mean(), np.median(estimated / np.maximum(true, 1e-300))
    print(
        f"{name}: {len(pairs)} checks, {covered:.1%} covered, median ratio {ratio:.2f}, "
        f"{np.isinf(estimated).sum()} unknown"
    )
    return covered >= 0.95 and ratio <= 4


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    succeeded = coverage() if "--coverage" in sys.argv else targets()
    sys.exit(0 if succeeded else 1)
