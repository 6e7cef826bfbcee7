"""The second-order and the semidefinite cone, with the scaling of Nesterov and Todd (1997)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.cones import Cone, Number, Operator, Scaling, Vector, positive
from jaxhalpern._engines.semidefinite.spectral import spectrum
from jaxhalpern._linalg.factors import cholesky, eigh, eigvalsh
from jaxhalpern._linalg.lanes import contracted, rows_at, summed
from jaxhalpern._plumbing.numerics import divide, dot, sqrt, stored


def _slope(a: Array, b: Array) -> Array:
    """The divided difference of max(·, 0)."""
    return divide(jnp.maximum(a, 0) + jnp.maximum(b, 0), jnp.abs(a) + jnp.abs(b))


class Lorentz(Cone):
    """The points (u, v, w) with 2uv ≥ ‖w‖² and u, v ≥ 0. Its barrier is −log(uv − ‖w‖²/2).

    In this rotated form u and v can be scaled against each other. That matters for a square or a
    power from CVXPY, where v is the constant 1 whatever the units of u.
    """

    has_rest = True

    @property
    def signs(self) -> np.ndarray:
        return np.array([1, -1])

    def unit(self, like: Vector) -> Vector:
        return (jax.lax.broadcasted_iota(jnp.int32, like.shape, 0) < 2).astype(like.dtype)

    def _reflected(self, v: Vector) -> Vector:
        """The inverse, times the determinant."""
        return self.unit(v) * (v[:1] + v[1:2]) - v

    def _determinant(self, v: Vector) -> Number:
        return v[:1] * v[1:2] - summed(v[2:] ** 2) / 2

    def _spectrum(self, v: Vector) -> tuple[Float[Array, "2 m lanes"], Array]:
        """The larger and the smaller eigenvalue, and their orthonormal idempotents."""
        e, mean = self.unit(v), (v[:1] + v[1:2]) / 2
        half = sqrt(summed((v - mean * e) ** 2) / 2)
        first = jax.lax.broadcasted_iota(jnp.int32, v.shape, 0) == 0
        axis = jnp.where(half > 0, divide(v - mean * e, half), jnp.where(first, 1, -e))
        return jnp.concatenate([mean + half, mean - half]), jnp.stack([e + axis, e - axis]) / 2

    def contains(self, s: Vector) -> Array:
        return (self._determinant(s) >= 0) & (s[:1] + s[1:2] >= 0)

    def shadow(self, z: Vector) -> Vector:
        return self._reflected(z) / self._determinant(z)

    def scaling(self, s: Vector, z: Vector, compliance: Vector) -> Scaling:
        of_s, of_z = jnp.sqrt(self._determinant(s)), jnp.sqrt(self._determinant(z))
        point = (z / of_z + self._reflected(s) / of_s) / jnp.sqrt(2 + summed(s * z) / (of_s * of_z))
        values, frame = self._spectrum(point)
        stretch, size = values[:1] ** 2, of_z / of_s  # the point's determinant is 1
        D = Operator(frame, size * jnp.concatenate([stretch, 1 / stretch]), size)

        def correction(ds: Vector, dz: Vector) -> Vector:
            root, inverse = D.mapped(jnp.sqrt), D.mapped(jax.lax.rsqrt)
            a, b, scaled = self.times(root, ds), self.times(inverse, dz), self.times(root, s)
            product = (a[:1] + a[1:2]) * b + (b[:1] + b[1:2]) * a
            product = (product - self.unit(a) * summed(a * self._reflected(b))) / 2
            # The solution u of scaled∘u = product has this trace.
            trace = summed(self._reflected(scaled) * product) / (of_s * of_z)
            mean = (scaled[:1] + scaled[1:2]) / 2
            rest = product - trace * (scaled - mean * self.unit(a)) / 2
            u = (rest - self.unit(a) * (rest[:1] + rest[1:2]) / 2) / mean + trace * self.unit(a) / 2
            return self.times(inverse, u)

        def shrinking(v: Vector, root: Number, change: Vector) -> Number:
            mean = summed(self._reflected(v) * change) / (2 * root**2)
            return sqrt(mean**2 - self._determinant(change) / root**2) - mean

        return Scaling(
            D,
            self._reflected(z) / of_z**2,
            correction,
            lambda ds, dz: jnp.maximum(shrinking(s, of_s, ds), shrinking(z, of_z, dz)),
        )

    def project(self, v: Vector) -> Vector:
        return self.linearised(v)[0]

    def linearised(self, v: Vector) -> tuple[Vector, Operator]:
        values, frame = self._spectrum(v)
        high, low = values[:1], values[1:]
        projection = jnp.where(low > 0, v, jnp.where(high > 0, high * frame[0], 0))
        # The stiffer direction comes first, as in a scaling.
        return projection, Operator(
            frame[::-1], (values[::-1] > 0).astype(v.dtype), _slope(high, low)
        )

    def exponents(self, like: Vector) -> Vector:
        return self.unit(like) / 2 - (1 - self.unit(like)) / max(len(like) - 2, 1)

    def balance(self, sizes: Vector) -> Vector:
        u, v = jnp.split(positive(sizes[:2]), 2)
        return jnp.concatenate([jnp.sqrt(u / v), jnp.sqrt(v / u), jnp.ones_like(sizes[2:])])


def triangle(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and the columns of a lower triangle, and the factors that keep inner products."""
    rows, columns = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1, 2**0.5)


class PositiveSemidefinite(Cone):
    """Symmetric matrices, by their `triangle`. Its barrier is −log det.

    A frame is a matrix R, of the shape (m, order, order, lanes). It stands for U ↦ RᵀUR.
    """

    @property
    def _order(self) -> int:
        return math.isqrt(2 * self.shape[0])

    def _matrices(self, v: Array) -> Float[Array, "m ... order order"]:
        rows, columns, factors = triangle(self._order)
        places = np.zeros((self._order, self._order), np.int32)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        v = jnp.moveaxis(v, 0, -1)
        return (v / np.expand_dims(factors, tuple(range(v.ndim - 1))).astype(v.dtype))[..., places]

    def _vectors(self, M: Float[Array, "m ... order order"]) -> Array:
        rows, columns, factors = triangle(self._order)
        v = jnp.moveaxis((M + M.mT)[..., rows.astype(np.int32), columns.astype(np.int32)], -1, 0)
        return v * np.expand_dims(factors / 2, tuple(range(1, v.ndim))).astype(v.dtype)

    def unit(self, like: Vector) -> Vector:
        on_diagonal = np.equal(*triangle(self._order)[:2])[:, None, None]
        return jnp.where(on_diagonal, 1, jnp.zeros_like(like))

    def contains(self, s: Vector) -> Array:
        return jnp.all(jnp.isfinite(cholesky(self._matrices(s))), (-2, -1))[None]

    def shadow(self, z: Vector) -> Vector:
        return self._vectors(jnp.linalg.inv(self._matrices(z)))

    def scaling(self, s: Vector, z: Vector, compliance: Vector) -> Scaling:
        """With R and G = R⁻ᵀ, both RᵀSR and GᵀZG are the diagonal matrix of the `values`."""
        L, Z = cholesky(self._matrices(s)), self._matrices(z)
        squares, V = eigh(_congruent(L, Z))
        values = jnp.sqrt(squares)[..., None, :]
        G = dot(L, V) / jnp.sqrt(values)
        R = dot(Z, G) / values

        def scaled(ds: Vector, dz: Vector) -> Array:
            return _congruent(jnp.stack([R, G]), jnp.stack([*map(self._matrices, (ds, dz))]))

        def correction(ds: Vector, dz: Vector) -> Vector:
            product = dot(*scaled(ds, dz))
            return self._vectors(_congruent(G.mT, (product + product.mT) / (values + values.mT)))

        def shrinking(ds: Vector, dz: Vector) -> Array:
            return -eigvalsh(scaled(ds, dz) / jnp.sqrt(values * values.mT)[None])[..., 0]

        shadow = self._vectors(dot(G / values, G.mT))
        return Scaling(
            Operator(jnp.moveaxis(R, 1, -1), jnp.ones_like(s)), shadow, correction, shrinking
        )

    def project(self, v: Vector) -> Vector:
        def one(M: Array) -> Array:
            found = spectrum(M)
            return found.differentiable(M, found.above(jnp.zeros((), M.dtype)))

        return self._vectors(jax.vmap(jax.vmap(one))(self._matrices(v)))

    def linearised(self, v: Vector) -> tuple[Vector, Operator]:
        (values, V), (rows, columns, _) = eigh(self._matrices(v)), triangle(self._order)
        projection = self._vectors(dot(V * jnp.maximum(values, 0)[..., None, :], V.mT))
        values = jnp.moveaxis(values, -1, 0)
        slopes = _slope(values[rows.astype(np.int32)], values[columns.astype(np.int32)])
        inside = jnp.all(values > 0, 0, keepdims=True)
        return jnp.where(inside, v, projection), Operator(jnp.moveaxis(V, 1, -1), slopes)

    def _diagonal(self, v: Vector) -> Float[Array, "order m lanes"]:
        return v[np.flatnonzero(np.equal(*triangle(self._order)[:2])).astype(np.int32)]

    def balance(self, sizes: Vector) -> Vector:
        roots, (rows, columns, _) = jnp.sqrt(positive(self._diagonal(sizes))), triangle(self._order)
        return roots[rows.astype(np.int32)] * roots[columns.astype(np.int32)]

    def face(self, s: Vector, gone: Array) -> Vector:
        empty, (rows, columns, _) = self._diagonal(gone), triangle(self._order)
        return jnp.where(
            gone | empty[rows.astype(np.int32)] | empty[columns.astype(np.int32)], 0, s
        )

    def rotated(self, frame: Any, u: Vector) -> Array:
        return self._vectors(_congruent(jnp.moveaxis(frame, -1, 1), self._matrices(u)))

    def unrotated(self, frame: Any, y: Array) -> Vector:
        return self.rotated(frame.swapaxes(1, 2), y)

    def rotated_columns(self, frame: Any, A: Array) -> Array:
        half = contracted("mwlij,mjbl->mwlib", self._matrices(A), frame)
        return self._vectors(contracted("mwlib,mial->mwlab", half, frame))

    def columns(self, frame: Any, places: np.ndarray) -> Array:
        """The entry (a, b) has the symmetric part of the outer product of R's rows a and b."""
        (entries, members), (i, j, factors) = (
            np.divmod(places, self.shape[1]),
            triangle(self._order),
        )
        rows = frame.reshape(-1, *frame.shape[2:])
        a, b = (rows_at(rows, members * self._order + side[entries]) for side in (i, j))
        a = stored(a * (factors[entries, None, None] / 2).astype(a.dtype))
        i, j = i.astype(np.int32), j.astype(np.int32)
        return (a[:, i] * b[:, j] + a[:, j] * b[:, i]) * factors[None, :, None].astype(a.dtype)

    def rescaled(self, frame: Any, units: Vector) -> Any:
        return frame / jnp.sqrt(self._diagonal(units)).swapaxes(0, 1)[:, :, None]


def _congruent(R: Array, U: Array) -> Array:
    return dot(R.mT, dot(U, R))
