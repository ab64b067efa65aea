"""Solver settings. Their defaults here are the defaults of the Hydra app too."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from coagfrag_torch.errors import InputError, require_choice, require_count, require_positive
from coagfrag_torch.plugins import is_reference

BASES = ("legendre_exponential", "legendre", "chebyshev")
REGULARISERS = ("h3", "h2", "h1")
PRIOR_FAMILIES = ("smooth", "edges", "peaks")
"""Their positions are stored in result files, so new ones go at the end."""


def _require_ingredient(setting: str, value: object, built_in: tuple[str, ...]) -> None:
    if not (is_reference(value) or callable(value) or hasattr(value, "values")):
        require_choice(setting, value, built_in)


def _plain(setting: str, value: Any) -> Any:
    """The number in a tensor; any other value as it is."""
    if not isinstance(value, Tensor):
        return value
    if value.ndim or not value.is_floating_point():
        raise InputError(f"{setting} is a tensor with axes or of integers; give one real number.")
    return float(value.detach())


@dataclass(frozen=True)
class BasisSettings:
    """The basis in time.

    Attributes:
        name: "legendre_exponential", which is the paper's, "legendre", "chebyshev"; or a `Family`
            of functions, or FILE.py:Name for one.
        order: N, for the modes 0 to N; "auto" chooses it from the data.
    """

    name: Any = "legendre_exponential"
    order: int | str = 24

    def __post_init__(self) -> None:
        _require_ingredient("basis.name", self.name, BASES)
        if self.order != "auto":
            require_count("basis.order", self.order, 1, 100)


@dataclass(frozen=True)
class Refinement:
    """The Gauss-Newton stage. Whatever is None or "auto" is chosen from the data.

    Attributes:
        prior: "smooth", "peaks", "edges" or "auto".
        correlation_length: of the smooth prior, as a share of L.
        amplitude: of either prior, as a multiple of the peak of f0.
        jumps: the number of jumps of the edge prior.
        relative_noise: standard deviation as a share of the signal; one number or one a channel.
        absolute_noise: standard deviation in the data's units; one number or one a channel.
        model_error: allow for, and estimate, an error in the model itself.
        max_iterations: the most Gauss-Newton steps.
        grid: of f0: "even" on [0, L], or "log".
    """

    prior: str = "auto"
    correlation_length: float | None = None
    amplitude: float | None = None
    jumps: int | None = None
    relative_noise: Any = None
    absolute_noise: Any = None
    model_error: bool = True
    max_iterations: int = 30
    grid: str = "auto"

    def __post_init__(self) -> None:
        prefix = "solver.refinement."
        require_choice(prefix + "prior", self.prior, ("auto", *PRIOR_FAMILIES))
        require_choice(prefix + "grid", self.grid, ("auto", "even", "log"))
        require_count(prefix + "max_iterations", self.max_iterations, 1, 1000)
        if self.jumps is not None:
            require_count(prefix + "jumps", self.jumps, 1, 12)
        for name in ("correlation_length", "amplitude"):
            if getattr(self, name) is not None:
                require_positive(prefix + name, getattr(self, name))
        for name in ("relative_noise", "absolute_noise"):
            given = getattr(self, name)
            if given is None:
                continue
            levels = tuple(given) if isinstance(given, list | tuple) else (given,) * 3
            if len(levels) != 3:
                raise InputError(f"{prefix}{name}: give one number, or [phi_L, psi_0, psi_L].")
            for level in levels:
                require_positive(prefix + name, level, or_zero=True)
            object.__setattr__(self, name, levels)


@dataclass(frozen=True)
class Solver:
    """Everything that steers a reconstruction. docs/method.md defines the symbols.

    Attributes:
        refine: whether the fit follows the Carleman stage.
        nodes: of the Carleman stage, on [0, L].
        lam, beta, v0: of the Carleman weight. They and `epsilon` refer to L = 2 and T = 0.5.
        epsilon: the weight of the `regulariser`, or "auto". For `CarlemanPicard`, it and `lam` may
            be tensors, which gradients reach.
        boundary: the boundary data are a "constraint" or a "penalty".
        tail: f beyond L: "exterior" solves for it, and "exponential" is the paper's. Or a function
            from the scaled distance beyond L to f over f(L), or FILE.py:Name for one.
        quadrature: Gauss times for each mode in the coagulation term; 2 is exact.
        minimizer: "each_step", "reused", "banded", "reused_banded" or "auto".
        acceleration: whether to mix the iterates after Anderson.
        nonnegative: whether to move f0 to f0 >= 0.
        bound: M, as a multiple of the solution without collisions; None for none.
        initial_guess: a number, or a formula in v and t.
        stop: at the "tolerance", or after the "count" `max_iterations`.
        tolerance: the relative change that counts as converged.
        max_iterations: the most Picard steps.
        gradient_tolerance: the Carleman stage fails above this relative autograd gradient of J.
        check_every_step: whether that check follows every step, and not only the last.
        basis: the basis in time.
        refinement: the settings of the fit.
        smooth: whether to smooth the series first.
        window: the share of the record that the Carleman stage uses, or "auto".
        linearise: whether to take the step for dense populations, or "auto".
        weight: W: "power" is the paper's, and "none" is 1, as is `lam` = 0. Or a function of the
            scaled size, or FILE.py:Name for one.
        tail_rate, tail_cut: of the exponential tail, and the size beyond which that or one's own
            tail is zero. Both refer to L = 2.
        method: "carleman"; or "tikhonov", the baseline: Gauss-Newton on f0 from `initial_guess`.
        normalise_weight: whether to divide W by its mean over the sizes. Without that, a larger
            `lam` also acts as a smaller `epsilon`.
        regulariser: the Sobolev norm "h3", "h2" or "h1". Or a function from the scaled sizes to a
            matrix R, for the term epsilon |R f_m|^2, or FILE.py:Name for one.

    Examples:
        >>> from coagfrag_torch import Solver
        >>> solver = Solver.named("carleman", lam=4.0, regulariser="h2")
        >>> solver.refine, solver.lam, solver.epsilon
        (False, 4.0, 'auto')
    """

    refine: bool = True
    nodes: int = 49
    lam: float | Tensor = 2.0
    beta: float = 10.0
    v0: float = -2.0
    epsilon: float | str | Tensor = 2e-6
    boundary: str = "constraint"
    tail: Any = "exterior"
    quadrature: float = 1.0
    minimizer: str = "auto"
    acceleration: bool = True
    nonnegative: bool = True
    bound: float | None = 5.0
    initial_guess: Any = 0.0
    stop: str = "tolerance"
    tolerance: float = 1e-7
    max_iterations: int = 300
    gradient_tolerance: float = 1e-5
    check_every_step: bool = False
    basis: BasisSettings = field(default_factory=BasisSettings)
    refinement: Refinement = field(default_factory=Refinement)
    smooth: bool = True
    window: float | str = "auto"
    linearise: bool | str = "auto"
    weight: Any = "power"
    tail_rate: float = 1.0
    tail_cut: float | None = None
    method: str = "carleman"
    normalise_weight: bool = False
    regulariser: Any = "h3"

    def __post_init__(self) -> None:
        require_count("solver.nodes", self.nodes, 9, 10**9)
        require_count("solver.max_iterations", self.max_iterations, 1, 10**5)
        require_positive("solver.lam", _plain("solver.lam", self.lam), or_zero=True)
        for name in ("beta", "tolerance", "gradient_tolerance"):
            require_positive(f"solver.{name}", getattr(self, name))
        if self.epsilon != "auto":
            require_positive("solver.epsilon", _plain("solver.epsilon", self.epsilon))
        if self.window != "auto":
            require_positive("solver.window", self.window)
            if float(self.window) > 1:
                raise InputError(
                    f"solver.window is {self.window}; give a share of the record, up to 1."
                )
        if self.linearise is True and self.tail != "exterior":
            raise InputError(
                "solver.linearise=true needs solver.tail=exterior; set one or the other."
            )
        if self.linearise not in ("auto", True, False):
            raise InputError(f"solver.linearise is {self.linearise!r}; give auto, true or false.")
        if self.bound is not None:
            require_positive("solver.bound", self.bound)
        if not (isinstance(self.v0, numbers.Real) and -1e6 < float(self.v0) < 0):
            raise InputError(f"solver.v0 is {self.v0!r}; give a negative number, such as -2.")
        if not (isinstance(self.quadrature, numbers.Real) and 1 <= float(self.quadrature) <= 8):
            raise InputError(f"solver.quadrature is {self.quadrature!r}; give 1 to 8.")
        require_choice("solver.boundary", self.boundary, ("constraint", "penalty"))
        self._check_ingredients()
        minimizers = ("auto", "reused", "each_step", "banded", "reused_banded")
        require_choice("solver.minimizer", self.minimizer, minimizers)
        require_choice("solver.stop", self.stop, ("tolerance", "count"))

    def _check_ingredients(self) -> None:
        require_choice("solver.method", self.method, ("carleman", "tikhonov"))
        _require_ingredient("solver.tail", self.tail, ("exterior", "exponential"))
        _require_ingredient("weight.name", self.weight, ("power", "none"))
        _require_ingredient("regulariser.name", self.regulariser, REGULARISERS)
        if not isinstance(self.normalise_weight, bool):
            raise InputError(
                f"solver.normalise_weight is {self.normalise_weight!r}; give true or false."
            )
        require_positive("tail.rate", self.tail_rate)
        if self.tail_rate != 1 and self.tail != "exponential":
            raise InputError("tail.rate is that of the exponential tail; add tail=exponential.")
        if self.tail_cut is not None:
            require_positive("tail.cut", self.tail_cut)
            if self.tail == "exterior" or self.tail_cut < 2:
                raise InputError(
                    "tail.cut needs tail=exponential or own, and a size from L = 2 on."
                )
        if not self.lam and self.boundary == "penalty":
            raise InputError("solver.lam=0 would drop the boundary penalty; use weight=none.")
        if self.method == "tikhonov" and self.refine:
            raise InputError("no fit follows the baseline; use solver=tikhonov.")

    def with_numbers(self) -> "Solver":
        """With the present values of `lam` and `epsilon` in place of any tensors."""
        lam, epsilon = _plain("solver.lam", self.lam), _plain("solver.epsilon", self.epsilon)
        return replace(self, lam=lam, epsilon=epsilon)

    @staticmethod
    def named(name: str, **changes: Any) -> "Solver":
        """A preset by its `name`, such as "paper" or "carleman", with any `changes` to it."""
        require_choice("solver", name, PRESETS)
        return replace(PRESETS[name], **changes)


PRESETS = {
    "refined": Solver(),
    "carleman": Solver(refine=False, epsilon="auto", basis=BasisSettings(order=34)),
    "tikhonov": Solver(refine=False, method="tikhonov", tolerance=1e-3, max_iterations=30),
    "paper": Solver(
        refine=False,
        epsilon=10**-6.5,
        tail="exponential",
        quadrature=2.0,
        acceleration=False,
        nonnegative=False,
        stop="count",
        tolerance=1e-2,
        max_iterations=9,
        basis=BasisSettings(order=20),
        smooth=False,
        window=1.0,
        linearise=False,
    ),
}
