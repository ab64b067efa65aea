"""The time basis and the projected collision terms, under the names that the manual gives."""

from coagfrag_torch.inverse.carleman.basis import Basis, ProjectedCollision

__all__ = ["Basis", "ProjectedCollision"]
