"""task=circuit: from a batch test to a continuous mill, and to the rates on a series of sieves."""

from coagfrag_torch.app.console import say
from coagfrag_torch.app.run import Run
from coagfrag_torch.app.stored_fit import stored_fit
from coagfrag_torch.decisions.circuit import Classifier
from coagfrag_torch.decisions.sieve_rates import sieve_sizes
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.results.powder import PowderResult
from coagfrag_torch.report.decision_figures import product_figure
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.files import table_text, write_columns, write_csv
from coagfrag_torch.report.spectra_figures import moment_title

_ENDS = ("lower", "upper")


def _write_product(run: Run, result: PowderResult, display: Display) -> None:
    config, classifier = run.config["circuit"], None
    if config["cut_size"] is not None:
        classifier = Classifier(config["cut_size"], config["sharpness"], config["bypass"])
    product = result.continuous(config["residence_time"], config["mixers"], classifier)
    numbers = {
        f"{name.upper()} [{display.size_unit}]": product.percentile(name).times(
            1 / display.size_factor
        )
        for name in ("d10", "d50", "p80", "d90")
    } | {"circulating load": product.circulating_load}
    rows = [{"product": name, **interval._asdict()} for name, interval in numbers.items()]
    sizes, *shares = curve = product.passing()
    columns = dict(zip(("passing", *_ENDS), shares, strict=True))
    write_columns(
        run.folder / "product.csv", {f"size [{display.size_unit}]": display.sizes(sizes), **columns}
    )
    feed = result.passing(0.0)
    run.save_figure("product", product_figure(feed, curve, display))
    caption = f"The feed is the fitted distribution at the origin, {moment_title(result)}."
    run.metrics |= {"tables": {"Steady product": rows}, "captions": {"Steady product": caption}}
    say(f"{table_text(rows)}\n{caption}")


def _write_rates(run: Run, result: PowderResult, display: Display) -> None:
    sieves = run.config["circuit"]["sieves"]
    (selection, breakage), unit = result.sieve_rates(sieves), display.size_unit
    sizes = [*display.sizes(sieve_sizes(sieves)).tolist(), 0.0]
    classes = range(len(sieves))
    write_csv(
        run.folder / "selection.csv",
        ["class", f"under [{unit}]", f"over [{unit}]", "S [1/s]", *_ENDS],
        [[i + 1, sizes[i], sizes[i + 1], *(float(x[i]) for x in selection)] for i in classes],
    )
    write_csv(
        run.folder / "breakage.csv",
        ["to class i", "from class j", "b", *_ENDS],
        [[i + 1, j + 1, *(float(x[i, j]) for x in breakage)] for i in classes for j in classes],
    )


def perform(run: Run) -> None:
    config = run.config["circuit"]
    if config["residence_time"] is None and config["sieves"] is None:
        raise InputError("task=circuit needs circuit.residence_time, circuit.sieves, or both.")
    result = stored_fit(run, "circuit")
    if not isinstance(result, PowderResult):
        raise InputError("circuit.fit is no fit of one batch test; fit a Mill, with model=mill.")
    if config["residence_time"] is not None:
        _write_product(run, result, Display.of(result.spectra))
    if config["sieves"] is not None:
        _write_rates(run, result, Display.of(result.spectra))
