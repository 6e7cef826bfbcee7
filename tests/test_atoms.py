"""Each of CVXPY's atoms: the layer's data, solved by Clarabel, against CVXPY's own answer."""

import warnings

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import jaxhalpern as jh
from jaxhalpern._cvxpy.programme import as_programme
from jaxhalpern._engines.conic.cones import Intervals
from jaxhalpern._engines.conic.exponential import Exponential
from jaxhalpern._engines.conic.power import Power
from jaxhalpern._engines.conic.symmetric import Lorentz
from tests.helpers import close

C = np.array([[2.0, 0.5, 0, 0], [0.5, 1, 0.2, 0], [0, 0.2, 3, 1], [0, 0, 1, 1]])
INSIDE = np.array([1.5, 0.4, 0.3, 1.1])  # of each atom's domain


def square(v):
    return cp.reshape(v, (2, 2), "C")


def symmetric(v):
    return cp.symmetric_wrap((square(v) + square(v).T) / 2)


def on(argument, names):
    """The atoms that take just this argument."""
    return {name: lambda v, name=name: getattr(cp, name)(argument(v)) for name in names.split()}


def in_perspective(v):
    y, s = cp.Variable(4), cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(y), s), [y == v, s == v[0]]


ATOMS = (
    on(
        lambda v: v,
        "abs conj cummax cumsum deep_flatten diag diff entr exp geo_mean harmonic_mean huber "
        "inv_pos inv_prod log log1p log_normcdf log_sum_exp loggamma logistic max mean min neg "
        "norm norm1 norm2 norm_inf pos ptp sqrt square std sum sum_squares tv var",
    )
    | on(square, "mixed_norm normNuc sigma_max trace transpose upper_tri")
    | on(
        symmetric,
        "hermitian_wrap lambda_max lambda_min log_det psd_wrap symmetric_wrap tr_inv "
        "von_neumann_entr",
    )
    | on(lambda v: [v, 2 * v[::-1]], "concatenate hstack stack vstack")
    | on(lambda v: [[square(v), square(v).T]], "block bmat")
    | {
        "broadcast_to": lambda v: cp.broadcast_to(v, (2, 4)),
        "convolve": lambda v: cp.convolve(C[1], v),
        "conv": lambda v: cp.conv(C[1], v),
        "cvar": lambda v: cp.cvar(v, 0.6),
        "dotsort": lambda v: cp.dotsort(v, np.array([3.0, 1, 1])),
        "einsum": lambda v: cp.einsum("ij,j->i", C, v),
        "kl_div": lambda v: cp.kl_div(v[:2], v[2:]),
        "kron": lambda v: cp.kron(C[:2, :2], square(v)),
        "lambda_sum_largest": lambda v: cp.lambda_sum_largest(symmetric(v), 1),
        "lambda_sum_smallest": lambda v: cp.lambda_sum_smallest(symmetric(v), 1),
        "matmul": lambda v: cp.matmul(C, v),
        "matrix_frac": lambda v: cp.matrix_frac(v[1:3], symmetric(v)),
        "maximum": lambda v: cp.maximum(v[:2], v[2:]),
        "minimum": lambda v: cp.minimum(v[:2], v[2:]),
        "mixed_norm": lambda v: cp.mixed_norm(square(v), 2, 1),
        "moveaxis": lambda v: cp.moveaxis(square(v), [0], [1]),
        "multiply": lambda v: cp.multiply(C[1], v),
        "outer": lambda v: cp.outer(C[1], v),
        "partial_trace": lambda v: cp.partial_trace(cp.outer(C[1], v), (2, 2)),
        "partial_transpose": lambda v: cp.partial_transpose(cp.outer(C[1], v), (2, 2)),
        "permute_dims": lambda v: cp.permute_dims(cp.reshape(v, (2, 1, 2), "C"), [2, 0, 1]),
        "perspective": in_perspective,
        "pnorm": lambda v: cp.pnorm(v, 3) + cp.pnorm(v, 1.7, approx=False),
        "power": lambda v: cp.power(v, 1.5) + cp.power(v, -0.7, approx=False),
        "promote": lambda v: cp.promote(v[0], (3,)),
        "quad_form": lambda v: cp.quad_form(v, C),
        "quad_over_lin": lambda v: cp.quad_over_lin(v[1:], 2 if v.parameters() else v[0]),
        "quantum_cond_entr": lambda v: cp.quantum_cond_entr(symmetric(v), (2, 1), 0, (1, 1)),
        "quantum_rel_entr": lambda v: cp.quantum_rel_entr(symmetric(v), C[:2, :2], (1, 1)),
        "rel_entr": lambda v: cp.rel_entr(v[:2], v[2:]),
        "reshape": square,
        "scalar_product": lambda v: cp.scalar_product(C[1], v),
        "scalene": lambda v: cp.scalene(v - 1, 2, 3),
        "skew_symmetric_wrap": lambda v: cp.skew_symmetric_wrap(square(v) - square(v).T)[0],
        "squeeze": lambda v: cp.squeeze(v[None]),
        "sum_largest": lambda v: cp.sum_largest(v, 2),
        "sum_smallest": lambda v: cp.sum_smallest(v, 2),
        "swapaxes": lambda v: cp.swapaxes(square(v), 0, 1),
        "vdot": lambda v: cp.vdot(C[1], v),
        "vec": lambda v: cp.vec(square(v), "F"),
        "vec_to_upper_tri": lambda v: cp.vec_to_upper_tri(v[:3]),
        "xexp": lambda v: cp.xexp(cp.pos(v)),
    }
)
REFUSED = (
    on(lambda v: v, "ceil cumprod floor length one_minus_pos prod sign")
    | on(square, "condition_number eye_minus_inv pf_eigenvalue")
    | on(lambda v: (1 + 1j) * v, "imag real")
    | {
        "diff_pos": lambda v: cp.diff_pos(v[0], v[1]),
        "dist_ratio": lambda v: cp.dist_ratio(v, C[0], C[1]),
        "gen_lambda_max": lambda v: cp.gen_lambda_max(square(v), symmetric(v)),
        "gmatmul": lambda v: cp.gmatmul(C, cp.Variable(4, pos=True)),
        "resolvent": lambda v: cp.resolvent(square(v), 2),
    }
)
ARGUMENTS = {  # of 6 variables and a parameter that is 4; and a concave term that is 0
    "slice": lambda x, p: (x[1:5], 0),
    "cumsum": lambda x, p: (cp.cumsum(x)[2:], 0),
    "parameter": lambda x, p: (p * x[:4] / 4 + 2 * p - 8, cp.sqrt(p) - 2),
}


def test_no_atom_is_left_out():
    """A name in capitals is the class behind a function."""
    names = {name for name in dir(cp.atoms) if name[0].islower()}
    assert {name for name in names if callable(getattr(cp.atoms, name))} <= {*ATOMS, *REFUSED}


@pytest.mark.parametrize("name", REFUSED)
def test_an_atom_that_is_not_convex_is_named(name):
    x = cp.Variable(4)
    constraint = REFUSED[name](x) <= 1
    with pytest.raises(ValueError, match=r"not convex|complex") as error:
        jh.CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(x)), [constraint]), [], [x])
    assert str(constraint) in str(error.value)


def problem_of(name, role, argument):
    """The answer is unique, and the atom changes it."""
    x, p = cp.Variable(6), cp.Parameter(nonneg=True, value=4)
    v, nothing = ARGUMENTS[argument](x, p)
    with warnings.catch_warnings(action="ignore"):  # that an atom is deprecated
        atom, level = (
            ATOMS[name](v),
            3 if name == "perspective" else ATOMS[name](cp.Constant(INSIDE)),
        )
    atom, constraints = atom if isinstance(atom, tuple) else (atom, [])
    sign, weights = 1 if atom.is_convex() else -1, np.linspace(1, 2, atom.size)
    atom, level = (sign * weights @ cp.vec(e + np.zeros(atom.shape), "C") for e in (atom, level))
    distance = cp.sum_squares(x - np.array([2.2, -0.7, 1.6, -0.4, 2.5, 0.9]))
    if role == "objective":
        problem = cp.Problem(cp.Minimize(distance + atom - nothing), constraints)
    else:
        limit = level.value + 0.05 + nothing
        problem = cp.Problem(
            cp.Minimize(distance + 3 * sign * cp.sum(-x)), [*constraints, atom <= limit]
        )
    return problem, problem.parameters(), x


def by_clarabel(programme, theta):
    def evaluated(numbers):
        return numbers.constant + numbers.weights @ theta

    def arrays(map, width=programme.variables):
        shape = len(map.counts), width
        return sparse.csr_array((evaluated(map.values), map[:2]), shape), evaluated(map.b)

    gradient, sources, slopes, shifts = programme.objective
    P, q = arrays(gradient, len(sources))
    S = sparse.csr_array((evaluated(slopes), (np.arange(len(sources)), sources)))
    bounds, equal = programme.bounds
    rows = [arrays(bounds)]
    cones = [(clarabel.ZeroConeT if flag else clarabel.NonnegativeConeT)(1) for flag in equal]
    for (kind, size), map, parameters, _ in programme.groups:
        (A, b), count = arrays(map), len(map.counts) // max(size, 1)
        if kind is Lorentz:
            ends = sparse.csr_array([[1, 1], [1, -1]]) / 2**0.5
            turn = sparse.block_diag([ends, np.eye(size - 2)] * count)
            A, b, cones = turn @ A, turn @ b, cones + [clarabel.SecondOrderConeT(size)] * count
        elif kind is Intervals:
            cones.append((clarabel.NonnegativeConeT if size else clarabel.ZeroConeT)(count))
        elif kind is Exponential:
            cones += [clarabel.ExponentialConeT()] * count
        elif kind is Power:
            cones += [clarabel.PowerConeT(alpha) for alpha in parameters[0]]
        else:
            cones += [clarabel.PSDTriangleConeT(int((2 * size) ** 0.5))] * count
        rows.append((A, b))
    A, b = -sparse.vstack([A for A, _ in rows], "csc"), np.concatenate([b for _, b in rows])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    objective = sparse.triu(S.T @ P @ S, format="csc"), S.T @ (q + P @ evaluated(shifts))
    x = clarabel.DefaultSolver(*objective, A, b, cones, settings).solve().x
    return programme.outputs.tocsr()[:, : programme.n] @ x[: programme.n]


def by_cvxpy(problem, x):
    with warnings.catch_warnings(action="ignore"):
        problem.solve(cp.SCS, eps=1e-9, use_quad_obj=False, canon_backend=cp.SCIPY_CANON_BACKEND)
    return x.value


BEYOND_CVXPY = {"lambda_sum_largest", "lambda_sum_smallest"}  # of a cumsum
CASES = [(role, argument) for role in ("objective", "constraint") for argument in ARGUMENTS]


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.filterwarnings("ignore:conv is deprecated")
def test_the_converted_data(name):
    for case in CASES:
        problem, parameters, x = problem_of(name, *case)
        try:
            programme = as_programme(problem, parameters, [x])
        except ValueError as error:
            assert name in BEYOND_CVXPY and "cumsum" in case and "cumsum" in str(error)
            continue
        found = by_clarabel(programme, np.full(len(parameters), 4))
        close(found, by_cvxpy(problem, x), 1e-3)
        if "slice" in case:  # the search for a plain projection reads the atom too
            jh.CvxpyLayer(problem, parameters, [x])


@pytest.mark.parametrize(("name", "case"), [(x, CASES[i % 6]) for i, x in enumerate(sorted(ATOMS))])
@pytest.mark.sampled(35)
def test_from_end_to_end(name, case):
    problem, parameters, x = problem_of(name, *case)
    (found,) = jh.CvxpyLayer(problem, parameters, [x])(*[4.0] * len(parameters))
    close(found, by_cvxpy(problem, x), 1e-5)
