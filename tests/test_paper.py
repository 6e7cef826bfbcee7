import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks import instances
from benchmarks.problems import lengths, matrix
from jaxhalpern import rates
from tests import plain
from tests.helpers import close

OPERATORS = [jh.MAP(), jh.Cimmino(), jh.ThreePM(), jh.A3PM(), jh.SCCRM(), jh.CRM()]
CONDITION = 9


def name(operator):
    return type(operator).__name__


def mixed(rng):
    """Sets of four kinds that hold the origin, for the library and for NumPy."""
    centers, Q = rng.normal(size=(2, 4)), np.array([matrix(rng, 4, CONDITION) for _ in range(2)])
    radii = np.sqrt(np.einsum("mi,mij,mj->m", centers, Q, centers)) + 0.1
    A, b = rng.normal(size=(6, 4)), rng.uniform(0.1, 1, 6)
    ours = [
        jh.Halfspace(A[:2], b[:2]),
        jh.Ellipsoid(centers, Q, radii),
        jh.Box(-0.7, 0.9),
        jh.Polyhedron(A[2:], b[2:]),
    ]
    theirs = [
        *(plain.polyhedron(A[i : i + 1], b[i : i + 1]) for i in range(2)),
        *map(plain.ellipsoid, centers, Q, radii),
        plain.box(-0.7, 0.9),
        plain.polyhedron(A[2:], b[2:]),
    ]
    return ours, theirs


@pytest.mark.parametrize("operator", [*OPERATORS, None], ids=name)
def test_iterates_match_the_definitions(rng, operator):
    for _ in range(4):
        (ours, theirs), anchor = mixed(rng), 5 * rng.normal(size=4)
        if operator is None:
            method, path = jh.Dykstra(), plain.dykstra(anchor, theirs, 25)
        else:
            method = jh.Halpern(operator, jh.Power(1.0))
            path = plain.halpern(getattr(plain, name(operator)), anchor, theirs, 25)
        close(jh.record(anchor, ours, method, at=range(26)).history, path, 1e-6)


@pytest.mark.parametrize("operator", [*OPERATORS, jh.A3PM(0.5)], ids=name)
def test_decrease_inequality(rng, operator):
    c0 = rates.decrease_constant(operator, 5, condition=CONDITION)
    for _ in range(5):
        ours, theirs = mixed(rng)
        points = rng.normal(size=(60, 4)) * 10 ** rng.uniform(-1, 2, (60, 1))
        worst = np.array([max(lengths(U.project(x) - x) for U in theirs[:5]) for x in points])
        common = [s for s in rng.normal(size=(400, 4)) / 4 if all(plain.A3PM(s, theirs) == s)]
        images = np.asarray(operator(points, ours[:3]))
        for s in [np.zeros(4), *common]:
            assert np.all(
                lengths(images - s) ** 2 <= lengths(points - s) ** 2 - c0 * worst**2 + 1e-9
            )


@pytest.mark.parametrize("operator", OPERATORS, ids=name)
def test_one_set_and_coincident_sets(operator):
    points, nearest = np.array([[3.0, 4], [0.1, 0.2], [0, 0]]), [[0.6, 0.8], [0.1, 0.2], [0, 0]]
    for m in (1, 2):
        close(operator(points, jh.Ball(np.zeros((m, 2)), 1)), nearest)


def test_collinear_circumcentres():
    assert np.isfinite(jh.SCCRM()([0.0, 1], jh.Halfspace([[1, 0], [-1, 0]], -1))).all()
    assert np.isfinite(jh.CRM()([0.0, 1], jh.Halfspace([[1, 0], [-1, 0]], -1))).all()


def test_control_sequences(rng):
    ours, theirs = mixed(rng)
    anchor, pairs = 5 * rng.normal(size=4), [(2, 0), (1, 3), (4, 2)]
    close(jh.SCCRM(pairs)(anchor, ours[:3]), plain.SCCRM(anchor, theirs, pairs))
    one_a_step = jh.Halpern(jh.SCCRM(lambda k: jnp.array([k - 1, k]) % 5))
    x = anchor
    for k in range(1, 13):
        x = anchor / k + (1 - 1 / k) * plain.SCCRM(x, theirs, [((k - 1) % 5, k % 5)])
    close(jh.record(anchor, ours[:3], one_a_step, at=12).value, x)
    with pytest.raises(ValueError, match="name each of 0 to 4"):
        jh.SCCRM([(0, 5)])(anchor, ours[:3])


def test_own_operator_and_schedule_pass_through_jit():
    def alternate(x, sets, k):
        return jnp.where(k % 2, sets[0].project(x), jh.MAP()(x, sets))

    method = jh.Halpern(alternate, lambda k: 1 / (k + 1))
    sets, anchor = [jh.Box(0, 1), jh.Halfspace([1, 1], 1)], np.array([2.0, 1.5])
    solution = jax.jit(jh.solve)(anchor, sets, method, rtol=0, max_steps=7)
    x = anchor
    for k in range(1, 8):
        image = np.clip(x, 0, 1)
        image = image if k % 2 else image - max(image.sum() - 1, 0) / 2
        x = image + (anchor - image) / (k + 1)
    close(solution.value, x)
    assert (solution.steps, solution.status) == (7, jh.Status.MAX_STEPS)


@pytest.mark.parametrize(
    "schedule", [lambda k: 0.0, lambda k: 0.1, lambda k: (k + 1).astype(float) ** -2]
)
def test_a_schedule_outside_the_theorem_never_converges(schedule):
    sets = jh.Halfspace([[0, 1], [1, 1]], 0)
    assert not jh.solve([1.0, 1], sets, jh.Halpern(jh.MAP(), schedule), max_steps=5000).converged


def test_schedules():
    close(
        [jh.Power(0.5)(4), jh.Harmonic(2, 1)(3), jh.Harmonic.optimal(0.5)(2)], [0.5, 1 / 7, 1 / 3]
    )
    for make, reason in [
        (lambda: jh.Power(1.5), "finite sum"),
        (lambda: jh.Power(0), "tend to 0"),
        (lambda: jh.Harmonic(0.5), "at least 1"),
        (lambda: jh.Harmonic(-1, 5), "above 0"),
        (lambda: jh.A3PM(1), r"\[0, 1\)"),
    ]:
        with pytest.raises(ValueError, match=reason):
            make()
    traced = jax.jit(lambda p: jh.solve([2.0], jh.Box(0, 1), jh.Halpern(schedule=jh.Power(p))))
    assert traced(1.5).status == jh.Status.INVALID_INPUT


@pytest.mark.parametrize(("gamma", "radius"), [(1, 2**0.5), (0.5, 1)])
def test_measured_exponents(gamma, radius):
    """Discs at (±1, 0) that overlap, or touch. The nearest point is the upper tip."""
    discs, tip = jh.Ball([[1, 0], [-1, 0]], radius), np.array([0, (radius**2 - 1) ** 0.5])
    steps, c0 = np.array([4000, 256_000]), rates.decrease_constant(jh.Cimmino(), 2)
    path = jh.record(tip + np.array([0, 1]), discs, jh.Halpern(jh.Cimmino()), at=steps).history
    errors = lengths(np.asarray(path) - tip)
    measured = np.log(errors[0] / errors[1]) / np.log(64)
    distance = rates.distance_rate(c0, gamma=gamma, c=2**0.5)
    error = rates.error_rate(c0, jh.Harmonic(), gamma=gamma, c=2**0.5)
    close(measured, distance.exponent, 0.01)
    for rate in (distance, error):
        assert np.all(errors <= rate.constant * steps**-rate.exponent)


def test_rate_constants_and_step_counts():
    close(rates.distance_rate(0.5, c=3, distance=2), (72, 1))
    close(rates.error_rate(0.25, jh.Harmonic(), c=3, distance=2), (24, 0.5))
    close(rates.error_rate(1, jh.Power(0.5), gamma=0.5, distance=4), (4 / 2**0.5, 1 / 6))
    assert rates.steps_for(0.5, rates.Rate(24, 0.5), jh.Harmonic()) == 48**2
    assert rates.steps_for(0.5, rates.Rate(2, 1), jh.Power(0.5)) == 16
    with pytest.raises(ValueError, match="over 1e300 steps"):
        rates.steps_for(1e-6, rates.Rate(2, 0.01), jh.Power(0.1))
    with pytest.raises(ValueError, match="mu < 2"):
        rates.error_rate(1, jh.Harmonic(2))


def test_record_stops_on_a_condition_and_shows_progress(rng, capfd):
    sets, anchors = jh.Ellipsoid(*instances.ellipsoids(rng, 3, 4)), 20 * rng.normal(size=(2, 1, 4))
    path = np.asarray(jh.record(anchors, sets, jh.Halpern(), at=range(201)).history)
    assert capfd.readouterr().err == ""
    limit = 1.05 * lengths(path[-1]).max()
    run = jh.record(
        anchors,
        sets,
        jh.Halpern(),
        at=[0, 200],
        observe=jnp.linalg.norm,
        until=lambda x: jnp.linalg.norm(x) <= limit,
        progress=True,
    )
    assert run.stopped.all()
    close(run.steps, np.argmax(lengths(path) <= limit, 0))
    close(run.history, lengths([anchors, run.value]))
    jax.effects_barrier()
    assert "step 200 of 200" in capfd.readouterr().err
