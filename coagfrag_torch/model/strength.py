"""A coagulation kernel as a strength times a shape, so that rows can share the shape's tables."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.model.algebra import separated
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.formula import Formula


def without_strength(model: Model) -> tuple[Model, Tensor | None]:
    """The model with the kernel's shape alone, and the strength on the device of its tensors.

    The strength is None, and the model unchanged, unless tensors multiply the whole kernel.
    """
    kernel, strength, shape = model.coagulation_kernel, model.coagulation, "1"
    if isinstance(formula := kernel.function, Formula):
        sizeless, shape = separated(formula)
        factor = Formula(sizeless, (), formula.parameters)
        tensors = {name: x.double() for name, x in model.tensors.items() if name in factor.names}
        if not tensors or factor.uses_time or factor.names & model.curves.keys():
            return model, None
        strength = factor.given(tensors)
    if not isinstance(strength, Tensor) or not (strength.isfinite() & (strength >= 0)).all():
        return model, None  # what is wrong with such a kernel is said when it is evaluated
    rest = Formula(shape, ("v", "w"), model.named, kernel.name)
    return model.with_terms(coagulation=replace(kernel, function=rest)), strength.to(torch.float64)
