"""Chooses among the variables of a file."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from ..errors import InputError

Dimensions = tuple[int, ...]


def is_table_or_stack(sides: Dimensions) -> bool:
    return len(sides) in (2, 3) and min(sides) > 1


def choose_name(
    shapes: Mapping[str, Dimensions],
    wanted: str | None,
    fits: Callable[[Dimensions], bool],
    noun: str = "variable",
) -> str:
    """The variable that was named, or the only one that could be meant."""
    if wanted in shapes:
        return str(wanted)
    candidates = [name for name, shape in shapes.items() if fits(shape)]
    if wanted is None and len(candidates) == 1:
        return candidates[0]
    listed = [
        f"{name} ({'x'.join(map(str, shapes[name])) or 'scalar'})" for name in candidates or shapes
    ]
    listing = ", ".join(listed[:12]) + (", ..." if len(listed) > 12 else "") or "no numbers"
    if wanted is not None:
        raise InputError(f"it has no numeric {noun} '{wanted}'; it holds {listing}")
    if not candidates:
        raise InputError(f"none of its {noun}s has a fitting shape; it holds {listing}")
    raise InputError(
        f"several {noun}s could be meant: {listing}; choose one with FILE:NAME, "
        f"as in FILE:{candidates[0]}"
    )
