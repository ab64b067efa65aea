"""Breaks one formula at a time in a copy of the package, and counts what the quick tests catch.

    .venv/bin/python scripts/break_formulas.py [PART OF A FILE'S NAME ...]

It fails unless nine faults in ten are caught. Only the quick tests beside each file are run, so the
whole suite catches at least as many.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
TESTS = {
    "decisions": ["decisions"],
    "inverse/inference": ["inverse/inference"],
    "inverse/trajectory": ["inverse/trajectory"],
    "inverse/carleman": ["inverse/carleman"],
    "inverse/results": ["inverse/results"],
    "inverse/series": ["inverse/series"],
    "inverse/witness": ["inverse/witness"],
    "data": ["inverse/witness"],
    "forward": ["forward"],
    "calibration": [
        "calibration/test_pooling.py",
        "calibration/test_regression.py",
        "inverse/trajectory/test_posterior.py",
    ],
}
FAULTS = {
    "decisions/circuit.py": [
        ("* residence_time / mixers)", "* residence_time)"),
        ("identity - through * returned", "identity + through * returned"),
    ],
    "decisions/sieve_rates.py": [(" / (1 - passing).clamp(min=1e-9)", "")],
    "decisions/further_samples.py": [
        ("return covariance - together", "return covariance + together")
    ],
    "decisions/settings.py": [("short = upper if", "short = lower if")],
    "inverse/inference/prediction.py": [
        ("device=hat.device) - hat)", "device=hat.device) + hat)"),
        ("**2 * spread.diagonal()", "**2"),
        ("(missed.square() - 1)", "missed.square()"),
    ],
    "inverse/inference/descent.py": [
        ("[..., 0] + z", "[..., 0]"),
        ("add_(1.0 + curvatures)", "add_(2.0 + curvatures)"),
    ],
    "inverse/inference/noise.py": [
        ("samples.by_sample(count / freedom)", "1.0"),
        ("fresh = 1 - carried**2", "fresh = 1 - carried"),
    ],
    "inverse/inference/verdict.py": [
        ("chi_square=squares / count", "chi_square=squares / count / 2")
    ],
    "inverse/inference/identifiability.py": [
        ("z - down, z + up", "z - down, z + 2 * up"),
        ("(BAND_QUANTILE - z) * is_open", "(BAND_QUANTILE + z) * is_open"),
        ("start) ** power < 1", "start) < 1"),
    ],
    "inverse/trajectory/estimator.py": [
        ("2 * cholesky.diagonal().log().sum()", "cholesky.diagonal().log().sum()"),
        ("score + self.unknowns.surprise(", "score - self.unknowns.surprise("),
        (" + noise_volume", ""),
        ("rates @ precision - shift,", "rates @ precision + shift,"),
        ("move = move - linear.solve(among", "move = move + linear.solve(among"),
    ],
    "inverse/trajectory/amplitudes.py": [
        ("+ 0.5 + limits.weight", "+ 0.5"),
        ("** 2 + limits.tails) / counts", "** 2 + 2 * limits.tails) / counts"),
    ],
    "inverse/trajectory/dynamics.py": [
        ("+= noise_forcing[", "-= noise_forcing["),
        ("change[driving] += forcing[", "change[driving] += 2 * forcing["),
    ],
    "inverse/trajectory/timeline.py": [
        ("self.ticks.diff().sqrt() / self", "self.ticks.diff() / self"),
        ("(-2 * self.ticks.diff() / self.memory)", "(-self.ticks.diff() / self.memory)"),
    ],
    "inverse/trajectory/equation.py": [
        ("jacobians = torch.diag_embed(self.gain)", "jacobians = torch.diag_embed(-self.gain)")
    ],
    "inverse/trajectory/shape.py": [("math.sqrt(3) * (logs", "(logs")],
    "inverse/trajectory/cavity_prior.py": [("expected - torch.eye(len(here))", "expected")],
    "inverse/trajectory/trajectory.py": [
        (
            "torch.diag(unknowns.spreads(self.amplitudes) ** 2)",
            "torch.diag(unknowns.spreads(self.amplitudes))",
        )
    ],
    "calibration/sites.py": [
        ("pull = prior @ mean", "pull = -prior @ mean"),
        ("return whole - prior,", "return whole,"),
        ("(runs - 1) / _MOST_INDEPENDENT", "(runs - 1) * _MOST_INDEPENDENT"),
    ],
    "calibration/hierarchy.py": [
        ("swapaxes(1, 2) + departures", "swapaxes(1, 2)"),
        ("(whole - part for", "(whole for"),
        ("- np.linalg.slogdet(widened)[1]", "+ np.linalg.slogdet(widened)[1]"),
        ("means.mean(0), scatter + ", "means.mean(0), "),
        ("np.logaddexp.reduce(x) - x.max()", "x.max() - np.logaddexp.reduce(x)"),
        ("best, most = other, evidence", "most = evidence"),
    ],
    "inverse/carleman/least_squares.py": [
        ("(local / diffusion - unit.diff(2, 0)", "(local / diffusion + unit.diff(2, 0)"),
    ],
    "inverse/carleman/regularisers.py": [("range(1, order + 1)", "range(1, order)")],
    "inverse/results/emissions.py": [
        ('"mass": volume}', '"mass": volume * CUBIC_CENTIMETRES_A_M3}'),
        ("(period).sum()) / 60", "(period).sum()) / 3600"),
    ],
    "inverse/results/rates.py": [
        ("to_flow = HOUR * self", "to_flow = self"),
        ("*HOUR * either_sign(speeds)", "*either_sign(speeds)"),
    ],
    "inverse/results/budget.py": [
        ("self._curve(airborne + lost,", "self._curve(airborne - lost,"),
        ("airborne[:, -1] - airborne[:, 0]", "airborne[:, -1]"),
    ],
    "inverse/results/distributions.py": [
        ("(math.pi * sizes**2)", "(math.pi / 4 * sizes**2)"),
        ("cut / math.sqrt(density)", "cut / density"),
        (
            "CUBIC_MICROMETRES**power * self.dimension * math.log(10)",
            "self.dimension * math.log(10)",
        ),
    ],
    "inverse/results/answers.py": [
        ("times[after - 1], times[after],", "times[after], times[after],")
    ],
    "inverse/witness/totals.py": [("totals + loss * held", "totals - loss * held")],
    "inverse/witness/aerosols.py": [
        ("first.value - second.value", "first.value"),
        ("in_room.times(1 / lasts)", "in_room.times(60 / lasts)"),
        ("level.value + max(", "level.value - max("),
    ],
    "inverse/witness/percentiles.py": [("[1, math.log(t)]", "[1, math.log(t / 2)]")],
    "inverse/witness/quotes.py": [
        ("min(of_fit, _MOST_OF_THE_FIT * abs(fit.value))", "of_fit"),
        ("Interval(simple.value, min(ends)", "Interval(fit.value, min(ends)"),
    ],
    "data/regression.py": [
        ("variance * (1 + self.correlation) / (1 - self.correlation)", "variance"),
        ("squares.sum() / self.freedom", "squares.mean()"),
    ],
    "data/decays.py": [("interval([0, -1])", "interval([0, -2])")],
    "calibration/regression.py": [("else exponential_of(effect)", "else effect")],
    "inverse/series/likelihood.py": [
        ("self.misfit.centre - heights", "heights - self.misfit.centre"),
        ("mean + (z.mT @ factor)", "mean - (z.mT @ factor)"),
    ],
    "inverse/series/laplace.py": [
        ("volume = 2 * cholesky", "volume = cholesky"),
        ("- lean\n        value", "+ lean\n        value"),
    ],
    "inverse/inference/evidence.py": [
        ("by_option[:, :1] - by_option", "by_option - by_option[:, :1]")
    ],
    "inverse/trajectory/outcomes.py": [
        ("(posterior.score + worse) / 2", "(posterior.score + worse)")
    ],
    "decisions/further_runs.py": [("precision @ departures", "0 * precision @ departures")],
    "forward/stepper.py": [
        ("[[1], [2], [6]]", "[[1], [2], [3]]"),
        ("carried, stages, 1 / step)", "carried, stages, 1.0)"),
    ],
    "forward/transport.py": [
        ("matrix - slopes(drift", "matrix + slopes(drift"),
        ("moving * (weights[:, None] / weights)", "moving"),
    ],
    "inverse/carleman/families.py": [
        ("coupling = 2 / self.horizon", "coupling = 1 / self.horizon")
    ],
    "inverse/carleman/picard.py": [
        ("coagulation(state) + state @", "coagulation(state) - state @")
    ],
    "inverse/carleman/tangent.py": [
        ("response, alpha=-1)", "response, alpha=1)"),
        ("self.stepped(offsets) - offsets)", "self.stepped(offsets))"),
        ("directions, adjoint=True)", "directions)"),
    ],
    "inverse/carleman/shortcut.py": [
        ("_MOST_MISSED = 0.2", "_MOST_MISSED = 1e9"),
        ("probes - directions @", "probes + directions @"),
        ("(base + last)", "(base)"),
    ],
    "inverse/carleman/tails.py": [("stiffness + torch.outer(", "stiffness - torch.outer(")],
}


def passes(copy: Path, tests: list[str]) -> bool:
    paths = [f"tests/{name}" for name in tests]
    command = [sys.executable, "-B", "-m", "pytest", "-qx", "-m", "not slow", *paths]
    return subprocess.run(command, cwd=copy, capture_output=True).returncode == 0


def main(chosen: list[str]) -> int:
    files = [name for name in FAULTS if not chosen or any(part in name for part in chosen)]
    caught = []
    with TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("coagfrag_torch", "conf", "tests"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        for room in dict.fromkeys(name.rpartition("/")[0] for name in files):
            if not passes(copy, TESTS[room]):
                sys.exit(f"The tests of {room} fail without any fault; mend that first.")
        for name in files:
            file = copy / "coagfrag_torch" / name
            source = file.read_text(encoding="utf-8")
            for right, wrong in FAULTS[name]:
                file.write_text(source.replace(right, wrong, 1), encoding="utf-8")
                caught.append(not passes(copy, TESTS[name.rpartition("/")[0]]))
                print(f"{'caught' if caught[-1] else 'MISSED'}  {name}: {right}", flush=True)
            file.write_text(source, encoding="utf-8")
    print(f"{sum(caught)} of {len(caught)} faults were caught.")
    return int(sum(caught) < 0.9 * len(caught))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
