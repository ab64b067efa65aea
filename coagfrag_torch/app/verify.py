"""task=verify: the evidence that the numerics are right, as a pass/fail table."""

from coagfrag_torch.app.run import Run
from coagfrag_torch.app.study import require_passed, run_sections
from coagfrag_torch.studies import (
    calibrations,
    chambers,
    claims,
    decisions,
    dense,
    forward_checks,
    picard_checks,
    reduced_checks,
    unknown_rates,
)
from coagfrag_torch.studies.accuracy import accuracy
from coagfrag_torch.studies.carry_over import carry_over
from coagfrag_torch.studies.coverage import coverage
from coagfrag_torch.studies.decay_choices import decay_choices
from coagfrag_torch.studies.decays import decays
from coagfrag_torch.studies.draws import shared_draws
from coagfrag_torch.studies.grindings import flocs, grindings
from coagfrag_torch.studies.mills import breakage_rates
from coagfrag_torch.studies.quotes import published, quotes
from coagfrag_torch.studies.standard_problems import standard_problems
from coagfrag_torch.studies.starts import starts
from coagfrag_torch.studies.verdicts import verdicts

USUAL = {
    "collision": forward_checks.collision,
    "forward": forward_checks.forward,
    "standard_problems": standard_problems,
    "basis": reduced_checks.basis,
    "manufactured": reduced_checks.manufactured,
    "autograd": reduced_checks.autograd,
    "global_convergence": picard_checks.global_convergence,
    "contraction": picard_checks.contraction,
    "bias": picard_checks.bias,
    "dense": dense.dense,
}
FURTHER = {
    "accuracy": accuracy,
    "carry_over": carry_over,
    "hard_records": dense.hard_records,
    "coverage": coverage,
    "verdicts": verdicts,
    "rate_errors": unknown_rates.rate_errors,
    "rate_search": unknown_rates.rate_search,
    "rate_coverage": unknown_rates.rate_coverage,
    "kernel_ranking": unknown_rates.kernel_ranking,
    "chambers": chambers.chambers,
    "quotes": quotes,
    "breakage_rates": breakage_rates,
    "shared_rates": calibrations.shared_rates,
    "cleaners": calibrations.cleaners,
    "shared_draws": shared_draws,
    "dense_peaks": dense.dense_peaks,
    "starts": starts,
    "basins": picard_checks.basins,
    "chosen_epsilons": claims.chosen_epsilons,
    "steep_weights": claims.steep_weights,
    "noise_levels": claims.noise_levels,
    "orders": claims.orders,
    "tail_rates": claims.tail_rates,
    "baselines": claims.baselines,
    "settings": decisions.settings,
    "plans": decisions.plans,
    "sieve_exports": decisions.sieve_exports,
}
"""These take minutes, and run only when `study.only` names them."""
MEASURED = {
    "measured": chambers.measured,
    "decays": decays,
    "decay_choices": decay_choices,
    "grindings": grindings,
    "flocs": flocs,
    "published": published,
}
"""These need other people's data, in `study.folder`."""
SECTIONS = USUAL | FURTHER | MEASURED


def perform(run: Run) -> None:
    require_passed(run_sections(run, SECTIONS, USUAL))
