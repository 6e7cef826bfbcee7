"""What an accelerator's blocks of steps cost in arithmetic, counted on a CPU.

The same program runs twice: as it is, and with a test after each step and a branch round all that
is rare. The operations of each loop's body are multiplied by its trips.
"""

import argparse
import math
import re
from unittest import mock

import jax
import numpy as np
from tqdm import tqdm

from benchmarks import startup, workloads
from benchmarks.h100 import counters
from benchmarks.harness import report, table
from jaxhalpern._plumbing import loops
from jaxhalpern._plumbing.graph import bodies, is_call

_ENTRYWISE = {"abs", "add", "add_any", "div", "integer_pow", "max", "min", "mul", "sqrt", "sub"}


def operations(equation):
    """Those of a product, a factorisation, or a pass over an array."""
    name, shapes = equation.primitive.name, [v.aval.shape for v in equation.invars]
    size = max((v.aval.size for v in (*equation.invars, *equation.outvars)), default=0)
    if name == "dot_general":
        summed = [shapes[0][axis] for axis in equation.params["dimension_numbers"][0][0]]
        return 2 * equation.outvars[0].aval.size * math.prod(summed)
    if name == "triangular_solve":
        return equation.outvars[0].aval.size * shapes[0][-1]
    if name in ("cholesky", "eigh"):
        return size * shapes[0][-1] * (1 / 3 if name == "cholesky" else 9)
    return size * len(equation.outvars) if name in _ENTRYWISE or name.startswith("reduce") else 0


def arithmetic(program, trips):
    sites = {}

    def cost(program):
        return sum(map(cost_of, program.eqns))

    def cost_of(equation):
        name, settings = equation.primitive.name, equation.params
        site = re.findall(r"site\d+", str(equation.source_info.name_stack))
        if name == "while":
            sites[site[-1]] = cost(settings["cond_jaxpr"]), cost(settings["body_jaxpr"])
        elif name == "cond" and not settings.get("branches_platforms"):
            sites[site[-1]] = tuple(map(cost, bodies(equation)))
        elif name == "custom_linear_solve":
            return cost(settings["jaxprs"].solve)
        elif name in ("cond", "scan") or is_call(equation):
            return settings.get("length", 1) * cost(bodies(equation)[-1])
        return operations(equation)

    once = cost(program)
    return once + sum(np.dot(x, [trips[site, 0], trips[site, 1]]) for site, x in sites.items())


def count(name, blocks):
    jax.clear_caches()
    with counters() as trips, mock.patch.object(loops, "on_accelerator", lambda: blocks):
        call = startup.with_gradient(name)
        assert np.isfinite(call()[0])
        jax.effects_barrier()
        return arithmetic(call.func.trace(*call.args).jaxpr, trips)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=list(workloads.WORKLOADS))
    works = tqdm(parser.parse_args().works)
    rows = [[name, f"{count(name, True) / count(name, False):.2f}"] for name in works]
    report("arithmetic", table(["Work", "With blocks / without"], rows))


if __name__ == "__main__":
    main()
