"""task=setting_for: the value of a condition at which a calibrated apparatus reaches a target."""

from coagfrag_torch.app.run import Run
from coagfrag_torch.app.sources import read_measured
from coagfrag_torch.app.stored_fit import stored_fit
from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError
from coagfrag_torch.report.wording import interval_text, number_text

_EXAMPLES = {"name": "speed", "target": "[d50,100um]", "time": "2min"}


def perform(run: Run) -> None:
    config = run.config["setting_for"]
    for key, example in _EXAMPLES.items():
        if config[key] is None:
            raise InputError(f"task=setting_for needs setting_for.{key}, such as {example}.")
    if run.config["data"]["path"] is None:
        raise InputError(
            "task=setting_for needs a sample of the feed; name it with data.path=FILE."
        )
    calibration, feed = stored_fit(run, "setting_for"), read_measured(run.config)
    if not isinstance(calibration, Calibration):
        raise InputError("setting_for.fit is no calibration; name the folder of task=calibrate.")
    if not isinstance(feed, Spectra):
        raise InputError("data.path holds no size distribution; name a sample of the feed.")
    name, others = config["name"], dict(run.config["conditions"].items())
    answer = calibration.setting_for(feed, name, config["target"], config["time"], others)
    run.metrics["setting_for"] = answer._asdict() | vars(answer) | {"name": name}
    run.answer = [
        (
            name,
            interval_text(answer._asdict()) if answer.reached else "no value reaches the target",
        ),
        ("with 90 % certainty", number_text(answer.certain)),
        (
            "feed",
            f"the sample at {feed.moment(float(feed.times[0]))} of {run.config['data']['path']}",
        ),
    ]
    run.metrics["tables"] = {"Setting": [{"what": x, "is": text} for x, text in run.answer]}
