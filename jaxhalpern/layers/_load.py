"""Opening a checkpoint whose warm starts were written by another release.

A `Solution` is stored as its four public arrays, and then the warm start of whichever method found
it. That part differs from release to release, so its length is read off the file.
"""

import dataclasses
import importlib
import io
import itertools
import pathlib
from typing import Any, BinaryIO, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxhalpern._front.solution import Solution

_PUBLIC = 4  # value, status, steps and violation


class _Record(NamedTuple):
    array: np.ndarray
    data: bytes


def load_leaves(path_or_file: str | pathlib.Path | BinaryIO, like: Any) -> Any:
    """`equinox.tree_deserialise_leaves`, for a file that any release may have written.

    Use it for a pytree that holds the state of `keep_params_in`, or a `Solution`. All is restored
    but their warm starts, so the next projection takes a few more steps.

    Args:
        path_or_file: What `equinox.tree_serialise_leaves` wrote, or the folder that Orbax's
            `StandardCheckpointer` did.
        like: A pytree of the stored structure, such as a new model and its optimiser's state.
    """
    bare = _each_solution(lambda solution: dataclasses.replace(solution, _memory=None), like)
    if isinstance(path_or_file, str | pathlib.Path) and pathlib.Path(path_or_file).is_dir():
        opened = _from_orbax(pathlib.Path(path_or_file), bare)
    else:
        data = b"".join(kept.data for kept in _without_warm_starts(_records(path_or_file), bare))
        opened = eqx.tree_deserialise_leaves(io.BytesIO(data), bare)
    return _each_solution(
        lambda new, old: dataclasses.replace(new, _memory=old._memory), opened, like
    )


def _from_orbax(path: pathlib.Path, bare: Any) -> Any:
    """Orbax names each array by its path, so those of the warm starts are just not asked for."""
    orbax, name = importlib.import_module("orbax.checkpoint"), jax.tree_util.keystr
    with orbax.PyTreeCheckpointer() as checkpointer:
        stored = checkpointer.metadata(path.resolve()).item_metadata.tree
        kinds = jax.tree.map(lambda _: orbax.RestoreArgs(restore_type=np.ndarray), stored)
        tree = checkpointer.restore(path.resolve(), restore_args=kinds)
    arrays = {
        name(keys, simple=True, separator="/"): x for keys, x in jax.tree.leaves_with_path(tree)
    }

    def restored(keys: Any, like: Any) -> Any:
        if not eqx.is_array_like(like):
            return like
        found = arrays.get(name(keys, simple=True, separator="/"))
        if found is None or found.shape != np.shape(like):
            raise ValueError(
                f"load_leaves: the checkpoint's arrays do not fit `like` at {name(keys)}."
            )
        return jax.numpy.asarray(found, like.dtype) if eqx.is_array(like) else type(like)(found)

    return jax.tree.map_with_path(restored, bare)


def _is_solution(node: Any) -> bool:
    return isinstance(node, Solution)


def _each_solution(function: Any, tree: Any, *others: Any) -> Any:
    def apply(node: Any, *rest: Any) -> Any:
        return function(node, *rest) if _is_solution(node) else node

    return jax.tree.map(apply, tree, *others, is_leaf=_is_solution)


def _records(path_or_file: str | pathlib.Path | BinaryIO) -> list[_Record]:
    if isinstance(path_or_file, str | pathlib.Path):
        path = pathlib.Path(path_or_file)
        data = (path if path.suffix else path.with_suffix(".eqx")).read_bytes()
    else:
        data = path_or_file.read()
    file, records = io.BytesIO(data), []
    while (start := file.tell()) < len(data):
        array = np.load(file)
        records.append(_Record(array, data[start : file.tell()]))
    return records


def _without_warm_starts(records: list[_Record], bare: Any) -> list[_Record]:
    """Each warm start is as long as puts the next solution, or the file's end, in its place."""
    nodes = jax.tree.leaves(bare, _is_solution)
    nodes = [
        x
        for x in nodes
        if _is_solution(x) or eqx.is_array_like(x) or isinstance(x, jax.ShapeDtypeStruct)
    ]
    ends = list(itertools.accumulate(_PUBLIC if _is_solution(node) else 1 for node in nodes))
    solutions = [(node, end) for node, end in zip(nodes, ends, strict=True) if _is_solution(node)]
    records, count = list(records), ends[-1] if ends else 0
    for (_, end), (following, its_end) in itertools.pairwise(solutions):
        while len(records) > count and not _holds(records[its_end - _PUBLIC : its_end], following):
            del records[end]
    if solutions:
        end = solutions[-1][1]
        del records[end : end + max(len(records) - count, 0)]
    if len(records) != count or not all(
        _holds(records[end - _PUBLIC : end], s) for s, end in solutions
    ):
        raise ValueError(
            "load_leaves: the file's arrays do not fit `like`. Build that as the stored pytree "
            "was built, with the same parameters and the same optimiser."
        )
    return records


def _holds(records: list[_Record], solution: Solution) -> bool:
    """Whether these arrays are those of such a solution."""
    found = [(record.array.shape, record.array.dtype.kind == "i") for record in records]
    batch = solution.status.shape
    return found == [(solution.value.shape, False), (batch, True), (batch, True), (batch, False)]
