"""The kernels of a compiled program. Its compile time is about in proportion to their number."""

import re

_KERNEL = re.compile(r" (?:fusion|custom-call|dot|reduce|reduce-window|gather|scatter|sort)\(")


def count_kernels(program):
    """The operations that XLA emits code for, or hands to a library. Copies do not count."""
    text = program.as_text()
    fused = set(re.findall(r" fusion\(.*calls=(%?[\w.-]+)", text))
    computations = re.findall(
        r"^(?:ENTRY )?(%?[\w.-]+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL
    )
    return sum(len(_KERNEL.findall(body)) for name, body in computations if name not in fused)
