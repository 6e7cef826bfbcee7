"""The kernels of a compiled program. Its compile time is about in proportion to their number."""

import re

_KERNEL = re.compile(r" (?:fusion|custom-call|dot|reduce|reduce-window|gather|scatter|sort)\(")


def computations(program):
    """The text of each, by name. The main one is last, and those inside kernels are left out."""
    text = program.as_text()
    fused = set(re.findall(r" fusion\(.*calls=%?([\w.-]+)", text))
    found = re.findall(r"^(?:ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    return {name: body for name, body in found if name not in fused}


def kernels_in(computation):
    """The operations that XLA emits code for, or hands to a library. Copies do not count."""
    return len(_KERNEL.findall(computation))


def count_kernels(program):
    """As XLA makes them, though on a CPU many are then compiled together."""
    return sum(map(kernels_in, computations(program).values()))


def count_apart(program):
    """The kernels that are compiled and launched apart: each group counts as one."""
    bodies = computations(program)

    def within(name):
        total = kernels_in(bodies[name])
        for line in re.findall(r".* (?:while|conditional|call)\(.*", bodies[name]):
            inner = [part for part in re.findall(r"%([\w.-]+)", line) if part in bodies]
            total += 1 if " call(" in line and "small_call" in line else sum(map(within, inner))
        return total

    return within(list(bodies)[-1])
