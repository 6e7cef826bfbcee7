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
    return sum(map(kernels_in, computations(program).values()))
