"""Linear maps on flat vectors, behind one interface."""

from jaxcs.operators.base import Operator
from jaxcs.operators.convert import as_operator
from jaxcs.operators.dense import Dense

__all__ = ["Dense", "Operator", "as_operator"]
