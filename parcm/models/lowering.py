"""From UFL's forms to scalar formulas. Import this only where a form is used. Nothing here is collective.

UFL does the tensor algebra and the derivatives that users write. What is left is taken apart entry by entry.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_post_traversal

from parcm.assembly.pointwise.stresses import DIAMETER, NORMAL, RATE, TEST, TIME, UNKNOWN, VOLUME
from parcm.basics.arrays import Array
from parcm.errors import InputError, whole_number
from parcm.expressions import ufl_objects
from parcm.expressions.graph import POSITION, Formula, Symbol, call, derivative, leaf, power, total
from parcm.expressions.reminders import forgotten_ufl
from parcm.expressions.ufl_objects import Terminal
from parcm.mesh.mesh import Mesh
from parcm.problem.form import Integrand, Numbers

_MOST_DEGREE = 100
_SCHEMES = ("default", "Gauss-Jacobi", "canonical")  # the names that FEniCS and Firedrake have for our rule
_MEASURES = {"interior_facet": "dS", "vertex": "dP", "ridge": "dr"}
_FUNCTIONS = {
    **{name: name.lower() for name in ("Exp", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Erf")},
    **{"Abs": "absolute", "Ln": "log", "Asin": "arcsin", "Acos": "arccos", "Atan": "arctan", "Atan2": "arctan2"},
    **{"LT": "less", "LE": "less_equal", "GT": "greater", "GE": "greater_equal", "EQ": "equal", "NE": "not_equal"},
    **{"AndCondition": "logical_and", "OrCondition": "logical_or", "NotCondition": "logical_not"},
}
_BY_ENTRY: dict[str, Callable[..., Formula]] = {
    **{name: partial(call, function) for name, function in _FUNCTIONS.items()},
    "Sum": lambda a, b: a + b,
    "Product": lambda a, b: a * b,
    "Division": lambda a, b: a * power(b, -1.0),
    "Power": power,
    "Sqrt": lambda a: power(a, 0.5),
    "Conditional": partial(call, "where"),
    "MinValue": lambda a, b: call("where", call("less", a, b), a, b),
    "MaxValue": lambda a, b: call("where", call("greater", a, b), a, b),
}


def residual_form(
    mesh: Mesh, components: int, degree: int, build: Callable[..., ufl.Form], arguments: Sequence[str]
) -> "Lowered":
    """What a user's function makes of `arguments`, which are named as in `stresses`.

    Without the test function among them, it is an energy.
    """
    terminals = {name: ufl_objects.field(mesh.ufl, components, degree, None) for name in (UNKNOWN, RATE)}
    terminals |= {TEST: ufl.TestFunction(terminals[UNKNOWN].ufl_function_space()), TIME: ufl.Constant(mesh.ufl)}
    try:
        form = build(*(terminals[name] for name in arguments))
    except InputError:
        raise
    except (ValueError, IndexError, TypeError, AttributeError) as error:
        if reminder := forgotten_ufl(error):
            raise reminder from error
        if not _raised_by_ufl(error):
            raise
        if "subdomain_id" in str(error):
            raise InputError(f'this UFL takes no names in dx and ds ({error}) Write dx(mesh.tag("name")).') from error
        if isinstance(error, TypeError | AttributeError):
            raise
        shape = terminals[UNKNOWN].ufl_shape
        raise InputError(f"UFL refuses the form: {error} (The unknown has the shape {shape}.)") from error
    return _expanded(form, mesh, {terminals[name]: name for name in arguments})


def functional(form: ufl.Form) -> "Lowered":
    """A form without arguments, on whichever mesh it names."""
    _require_form(form)
    mesh = ufl_objects.owner_of(form.integrals()[0].ufl_domain())
    assert isinstance(mesh, Mesh)
    return _expanded(form, mesh, {})


def _raised_by_ufl(error: Exception) -> bool:
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals.get("__name__", "").startswith("ufl.")


def _require_form(form: object) -> None:
    if not isinstance(form, ufl.Form) or form.empty():
        what = "an integrand" if isinstance(form, classes.Expr) else f"a {type(form).__name__}"
        raise InputError(f"a form is needed here, and not {what}. Write it as (...) * dx, with any terms in ds added.")


def _require_measure(integral: classes.Integral) -> None:
    """Refuse whatever a measure says that would not be honoured."""
    kind = integral.integral_type()
    if kind not in ("cell", "exterior_facet"):
        raise InputError(
            f"the form has an integral in {_MEASURES.get(kind, kind)}, and parcm takes only dx and ds. "
            "Its elements conform, so they need no terms between cells."
        )
    scheme = integral.metadata().get("quadrature_rule")
    if scheme is not None and scheme not in _SCHEMES:
        raise InputError(
            f"the form asks for the quadrature scheme '{scheme}', and parcm has only Gauss-Jacobi rules. "
            "Drop the scheme; degree= chooses the rule."
        )
    for key in integral.metadata():
        if key not in ("quadrature_degree", "quadrature_rule"):
            raise InputError(f"a measure has the metadata '{key}', and parcm takes only 'quadrature_degree'. Drop it.")
    if integral.subdomain_data() is not None:
        raise InputError(
            'a measure has subdomain_data, and parcm goes by the mesh\'s tags. Write dx(mesh.tag("name")).'
        )


class _WithNormal(MultiFunction):
    """Puts a field in place of the FacetNormal. UFL's `replace` would first expand some derivatives."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, mesh: ufl.Mesh) -> None:
        super().__init__()
        self._mesh, self.field = mesh, ufl_objects.normal_field(mesh)

    def facet_normal(self, normal: Terminal) -> Terminal:
        return self.field if normal == ufl.FacetNormal(self._mesh) else normal


def _expanded(form: ufl.Form, mesh: Mesh, names: dict[Terminal, str]) -> "Lowered":
    _require_form(form)
    for integral in form.integrals():
        _require_measure(integral)
        if integral.integral_type() == "cell" and extract_type(integral.integrand(), classes.FacetNormal):
            raise InputError("the form has the FacetNormal in dx, where there is none. Use it in ds.")
    if extract_type(form, classes.FacetNormal):
        with_normal = _WithNormal(mesh.ufl)
        form, names = map_integrand_dags(with_normal, form), names | {with_normal.field: NORMAL}
    try:
        form = remove_complex_nodes(expand_derivatives(form))
        check_form_arity(form, [terminal for terminal, name in names.items() if name == TEST])
    except ArityMismatch:
        rule = "every term must be linear in v" if TEST in names.values() else "it must hold no test function"
        raise InputError(f"the form does not fit its use: {rule}, and there must be no trial function.") from None
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"UFL refuses the form: {error}") from error
    terminals = {t for kind in (ufl.Coefficient, ufl.Constant) for t in extract_type(form, kind)} - names.keys()
    in_order = sorted(terminals, key=lambda terminal: (type(terminal).__name__, terminal.count()))
    given = {terminal: f"given {number}" for number, terminal in enumerate(in_order)}
    owners = {name: ufl_objects.owner_of(terminal) for terminal, name in given.items()}
    if any(found != mesh.ufl for found in ufl.domain.extract_domains(form)):
        raise InputError(
            "the form holds a function, a constant or coordinates of another mesh. Make them all on the space's mesh; "
            "after refinement to an accuracy, that is u.space.mesh."
        )
    return Lowered(form, mesh, names | given, owners)


@dataclass(frozen=True)
class Lowered:
    """A form of UFL's, whose derivatives are expanded."""

    form: ufl.Form
    mesh: Mesh
    names: Mapping[Terminal, str]  # of their symbols
    owners: Mapping[str, object]  # the functions and constants that some of those names stand for

    def name_of(self, owner: object) -> str:
        """Empty if the form does not hold it."""
        return next((name for name, own in self.owners.items() if own is owner), "")

    def integrands(self, constants: Numbers) -> list[Integrand]:
        """One for each measure, with numbers for the `constants` that are given by name."""
        tensors: dict[classes.Expr, Array] = {}
        sums: dict[tuple[bool, str | None, int | None], list[Formula]] = {}
        for integral in self.form.integrals():
            outer, subdomain = integral.integral_type() != "cell", integral.subdomain_id()
            for node in unique_post_traversal(integral.integrand()):
                if node not in tensors and not isinstance(node, classes.MultiIndex | classes.Label):
                    tensors[node] = np.asarray(self._tensor(node, tensors, constants), dtype=object)
            degree = integral.metadata().get("quadrature_degree")
            if degree is not None:
                degree = whole_number(degree, "the quadrature degree", 0, _MOST_DEGREE)
            tag = None if subdomain == "everywhere" else self.mesh.tags.key_of(subdomain)
            sums.setdefault((outer, tag, degree), []).append(tensors[integral.integrand()].item())
        return [Integrand(total(formulas), *measure) for measure, formulas in sums.items()]

    def _tensor(self, node: classes.Expr, tensors: dict[classes.Expr, Array], constants: Numbers) -> Array | Formula:
        """Its formulas, with an axis for each entry of its shape, and then for each of its free indices."""
        kind, operands = type(node).__name__, node.ufl_operands
        if isinstance(node, classes.Terminal):
            return self._terminal(node, constants)
        if kind in _BY_ENTRY:
            return np.frompyfunc(_BY_ENTRY[kind], len(operands), 1)(*(_aligned(tensors[x], x, node) for x in operands))
        if kind == "ListTensor":
            return np.stack([_aligned(tensors[x], x, node) for x in operands])
        first, free = tensors[operands[0]], list(operands[0].ufl_free_indices)
        if kind == "Variable":
            return first
        if kind == "Grad" and self.names.get(operands[0]) == NORMAL:
            return self._normal_slopes()
        if kind == "Grad":
            slopes = [np.frompyfunc(derivative, 2, 1)(first, axis) for axis in range(self.mesh.dim)]
            return np.stack([np.asarray(slope, dtype=object) for slope in slopes], len(operands[0].ufl_shape))
        if kind == "IndexSum":
            axis = len(node.ufl_shape) + free.index(operands[1][0].count())
            return np.add.reduce(first, axis)
        if kind == "ComponentTensor":
            return first.transpose([free.index(i) for i in (*(i.count() for i in operands[1]), *node.ufl_free_indices)])
        if kind == "Indexed":
            grids = dict(zip(node.ufl_free_indices, np.indices(node.ufl_index_dimensions), strict=True))
            chosen = [int(i) if isinstance(i, classes.FixedIndex) else grids[i.count()] for i in operands[1]]
            return first[(*chosen, *(grids[i] for i in free))]
        raise _unknown(kind)

    def _normal_slopes(self) -> Array:
        """(component, axis)"""
        dim = self.mesh.dim
        if self.mesh.cells.order == 1:
            return np.zeros((dim, dim))
        steps = [tuple(step) for step in np.eye(dim, dtype=int).tolist()]
        return np.array([[leaf(Symbol(NORMAL, part, step)) for step in steps] for part in range(dim)])

    def _terminal(self, node: Terminal, constants: Numbers) -> Array | Formula:
        kind, shape = type(node).__name__, node.ufl_shape
        if isinstance(node, classes.Zero):
            return np.zeros(shape + node.ufl_index_dimensions)
        if isinstance(node, classes.ScalarValue) and isinstance(node.value(), numbers.Real):
            return float(node.value())
        if isinstance(node, classes.Identity | classes.PermutationSymbol):
            return np.reshape([float(node[index]) for index in np.ndindex(shape)], shape)
        geometry = {"SpatialCoordinate": POSITION, "CellDiameter": DIAMETER, "CellVolume": VOLUME}
        name = geometry.get(kind) or self.names.get(node)
        if name is None:
            raise _unknown(kind)
        if name in constants:
            return np.asarray(constants[name], dtype=float)
        index = () if kind in geometry or name in (TIME, NORMAL) else (0,) * self.mesh.dim
        return np.reshape([leaf(Symbol(name, part, index)) for part in range(int(np.prod(shape)))], shape)


def _aligned(tensor: Array, operand: classes.Expr, node: classes.Expr) -> Array:
    """With an axis for each of the node's free indices."""
    sizes = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions, strict=True))
    return tensor.reshape((*operand.ufl_shape, *(sizes.get(i, 1) for i in node.ufl_free_indices)))


def _unknown(kind: str) -> InputError:
    return InputError(
        f"the form holds UFL's {kind}, which parcm does not take. It takes tensor algebra, derivatives, conditionals, "
        "real elementary functions, SpatialCoordinate, FacetNormal, CellDiameter and CellVolume."
    )
