"""The rates of an equation that is written as formulas, with priors about its own values."""

from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.model.equation import COEFFICIENTS, SCALED_HORIZON, SCALED_LENGTH, Model
from coagfrag_torch.processes.rates import Rate

# A guess that is a factor 3 off lies well within one spread; an exponent is rarely a whole 1 off.
_SPREAD, _EXPONENT_SPREAD = 1.5, 0.7


def fractal_dimension(guess: float) -> Rate:
    """Flat from 2 to 3, where agglomerates lie, and wider if the guess is near 2 or below."""
    rate = Rate("fractal_dimension", guess, 1.0, linear=True, limits=(1.0, 3.0))
    return rate.between(min(2.0, max(1.0, guess - 0.5)), 3.0, guess)


def _parameter(name: str, model: Model) -> Rate:
    guess = model.value_of(name)
    if model.daughter_law.arguments:
        law = model.daughter_law
        for formula, parameter in zip(law.arguments, law.law.parameters, strict=True):
            if formula.text.strip() == name:
                limits = (parameter.lowest, parameter.highest)
                return Rate(name, guess, _EXPONENT_SPREAD, limits=limits)
    powers = [formula for formula in model.formulas if name in formula.exponents]
    # In e**(-k*t) the exponent holds a rate, which keeps its sign.
    if powers and not any("t" in formula.exponents for formula in powers):
        return Rate(name, guess, max(_EXPONENT_SPREAD, abs(guess) / 2), linear=True)
    return Rate(name, guess, _SPREAD)


def _setting(name: str, model: Model, horizon: float) -> Rate:
    guess, time_unit = model.value_of(name), horizon / SCALED_HORIZON
    if COEFFICIENTS[name].signed and is_plain_number(getattr(model, name)):
        crossing = model.length / SCALED_LENGTH / time_unit
        return Rate(name, guess, max(_SPREAD * abs(guess), crossing), linear=True)
    if name == "sink" and not guess:
        return Rate(name, 1 / time_unit, 2 * _SPREAD)
    return Rate(name, guess, _SPREAD)


def _used_parameters(model: Model) -> list[str]:
    used = {name for formula in model.formulas for name in formula.names}
    return [name for name in model.parameters if name in used]


def formula_rates(model: Model, horizon: float) -> dict[str, Rate]:
    """Every parameter and term of `model`, for a record that ends at `horizon`."""
    rates = {name: _parameter(name, model) for name in _used_parameters(model)}
    for name in COEFFICIENTS:
        if name not in model.parameters:
            rates[name] = _setting(name, model, horizon)
    rates.setdefault("fractal_dimension", fractal_dimension(float(model.fractal_dimension)))
    return rates


def held_rate_names(model: Model) -> list[str]:
    """Each parameter, each term that has none, and a sink, which any vessel may have."""
    names = _used_parameters(model)
    for name, coefficient in model.coefficients.items():
        named: set[str] = getattr(coefficient.function, "names", set()) & model.parameters.keys()
        if not named and (name == "sink" or not coefficient.is_zero):
            names.append(name)
    return names
