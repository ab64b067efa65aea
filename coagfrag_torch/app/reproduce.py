"""task=reproduce: the figures and the table of the paper's numerical section."""

from tqdm import tqdm

from coagfrag_torch.app.console import say
from coagfrag_torch.app.run import Run
from coagfrag_torch.app.study import chosen_sections, study_options
from coagfrag_torch.errors import collected_notices
from coagfrag_torch.inverse.settings import PRESETS
from coagfrag_torch.report.figures import choices_figure
from coagfrag_torch.report.files import table_text, write_rows
from coagfrag_torch.simulation import PROFILES
from coagfrag_torch.studies import figures, paper
from coagfrag_torch.studies.findings import Options, Row

_TESTS = "The initial densities of the paper's four tests, recovered from series with {} % noise."
_CAPTIONS = {
    "truncation": "How well the first N modes of the basis in time represent the measured series.",
    "choices": "How the order N and the regularisation are chosen from the data alone.",
    "tests_5_percent": _TESTS.format(5),
    "tests_10_percent": _TESTS.format(10),
    "test_3_field": "The whole density f(v, t) of the third test, true and recovered.",
    "errors": "Relative errors of f0 over the noise draws, beside those that were published.",
    "ratios": "Our relative L2 errors over the published ones. Below 1 is better than published.",
}


def perform(run: Run) -> None:
    options, profiles = study_options(run), chosen_sections(run, PROFILES, PROFILES)
    curve, *series = paper.truncation()
    write_rows(run.folder / "truncation.csv", curve)
    run.save_figure("truncation", figures.truncation_figure(curve, *series))
    automatic = paper.single_draw(profiles[0], paper.AUTOMATIC, options)
    run.save_figure("choices", choices_figure(automatic.choices))

    cases = [case for case in paper.PUBLISHED if case[0] in profiles]
    # The paper's coarse scheme is a model error, and the refinement rightly says so.
    with collected_notices(repeat=False):
        tests = [
            paper.run_experiment(profile, level, options)
            for profile, level in tqdm(cases, unit=" tests", disable=None)
        ]
    for level in (0.05, 0.1):
        figure = figures.experiments_figure([test for test in tests if test.level == level])
        run.save_figure(f"tests_{100 * level:g}_percent", figure)
    for test in tests:
        if (test.profile, test.level) == ("block", 0.05):
            _draw_field(run, test, options)

    errors = paper.error_table(tests)
    ratios = paper.ratio_table(errors)
    write_rows(run.folder / "errors.csv", errors)
    write_rows(run.folder / "ratios.csv", ratios)
    run.metrics["captions"] = _CAPTIONS
    run.metrics["tables"] = {"errors": errors, "ratios": ratios}
    say(f"Median (10 to 90 %) over {len(tests[0].results['paper'].converged)} draws")
    say(table_text([_with_ranges(row) for row in errors]))
    say(f"\nOur L2 errors over the published ones\n{table_text(ratios)}\n")


def _draw_field(run: Run, test: paper.Experiment, options: Options) -> None:
    fields = {
        name: paper.reconstructed_field(
            paper.single_draw(test.profile, PRESETS[name], options), test.times
        )
        for name in ("paper", "carleman")
    }
    run.save_figure("test_3_field", figures.field_figure(test, fields))


def _with_ranges(row: Row) -> Row:
    shown = {name: value for name, value in row.items() if " q" not in name}
    for name in paper.SOLVERS:
        shown[name] = f"{row[name]:.3f} ({row[f'{name} q10']:.3f} to {row[f'{name} q90']:.3f})"
    return shown
