"""The size of each component, which may have a unit and an offset of its own. Everything here is collective."""

from dataclasses import dataclass

import numpy as np

from parcm.assembly.pointwise.sites import Polynomials
from parcm.basics.arrays import Floats
from parcm.problem.product import Product
from parcm.runtime.parallel import Comm, Vec, reduce


def peaks(product: Product, vector: Vec) -> Floats:
    """The largest free DoF (component,). All of one component's DoFs have one unit."""
    ends = np.cumsum([free.numbering.owned for free in product.frees])
    parts = np.split(np.abs(vector.array_r), ends[:-1])
    return reduce(
        product.comm, [np.nan_to_num(part.max(initial=0.0), nan=np.inf, posinf=np.inf) for part in parts], "max"
    )


def fill_by_component(product: Product, values: Floats, vector: Vec) -> None:
    """Give all free DoFs of each component one of the `values` (component,)."""
    vector.array_w[:] = np.repeat(values, [free.numbering.owned for free in product.frees])


@dataclass(frozen=True)
class ValueRange:
    """Bounds (component,) of a solution's values."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, product: Product, free: Vec) -> "ValueRange":
        return cls.of_field(product.comm, product.field(free))

    @classmethod
    def of_field(cls, comm: Comm, field: Polynomials) -> "ValueRange":
        coefficients = field.coefficients
        ends = -coefficients.min(axis=(1, 2), initial=np.inf), coefficients.max(axis=(1, 2), initial=-np.inf)
        below, high = reduce(comm, ends, "max")
        return cls(-below, high)

    def __or__(self, other: "ValueRange") -> "ValueRange":
        return ValueRange(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def width(self) -> Floats:
        return self.high - self.low

    @property
    def magnitude(self) -> Floats:
        return np.maximum(-self.low, self.high)

    @property
    def size(self) -> Floats:
        """Without an offset."""
        return np.minimum(self.width, self.magnitude)
