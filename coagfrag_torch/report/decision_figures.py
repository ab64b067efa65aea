"""Figures of a plan, and of a circuit's product."""

from matplotlib.figure import Figure

from coagfrag_torch.decisions.planning import Plan
from coagfrag_torch.inverse.results.answers import Curve
from coagfrag_torch.report.canvas import draw_band, log_axis, panels, plain_text
from coagfrag_torch.report.display import Display


def choice_text(choice: object) -> str:
    if isinstance(choice, dict):
        return ", ".join(f"{name}={value}" for name, value in choice.items())
    return f"{choice:g}" if isinstance(choice, float) else str(getattr(choice, "name", choice))


def plan_figure(plan: Plan) -> Figure:
    figure, (axis,) = panels(1, 1, 3.4, 5.5)
    if all(isinstance(choice, float) for choice in plan.choices):
        axis.plot(*zip(*sorted(zip(plan.choices, plan.widths, strict=True)), strict=True), "o-")
        axis.set(xlabel="time of the last further sample, from the origin")
    else:
        labels = [plain_text(choice_text(choice)) for choice in plan.choices]
        axis.plot(plan.widths, "o")
        axis.set_xticks(range(len(labels)), labels, rotation=20, ha="right")
    axis.axhline(plan.now, color="0.5", ls=":", label="now")
    axis.set(ylabel=f"upper end {'over' if plan.is_ratio else 'less'} lower end")
    axis.set_title("Expected width of the 90 % interval", fontsize=10)
    axis.legend(frameon=False)
    return figure


def product_figure(feed: Curve, product: Curve, display: Display) -> Figure:
    figure, (axis,) = panels(1, 1, 3.4, 5.5)
    for colour, name, curve in (("C0", "feed", feed), ("C1", "product", product)):
        draw_band(axis, display.sizes(curve.at), [100 * x for x in curve[1:]], colour, name)
    log_axis(axis)
    axis.set(xlabel=f"size [{display.size_unit}]", ylabel="passing [%]")
    axis.legend(frameon=False)
    return figure
