"""`scampi info`."""

from __future__ import annotations

from typing import Any

import click

from .. import api
from ..files import outputs
from ..files.archive import format_version
from ..files.reports import to_json
from ..files.sources import STREAM
from .console import console, printable
from .options import common_options, inputs


@click.command(
    "info",
    epilog="""\b
Examples:
  scampi info photo.npz
  scampi info photo.npz --json | jq .rate""",
)
@inputs("archives", "ARCHIVE...")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, one line for each archive.")
@common_options
def command(archives: tuple[str, ...], as_json: bool) -> None:
    """Check each ARCHIVE (or - for stdin), and say what it holds."""
    for archive in archives:
        with console.carrying_on(archive):
            facts = {"input": archive, **_facts(api.load(archive))}
            outputs.write_text(STREAM, to_json(facts) if as_json else _listing(facts))


def _facts(measurements: api.Measurements) -> dict[str, Any]:
    operator, (height, width) = measurements._operator, measurements.shape
    return {
        "format_version": format_version(measurements),
        "shape": [height, width],
        "planes": measurements._plane_count,
        "color": measurements.is_color,
        "measurements": measurements.y.shape[-1],
        "rate": measurements.y.shape[-1] / measurements._operator.size_of_scene,
        "operator": operator.kind,
        "block": operator.block,
        "noise_variance": measurements.noise_variance,
        "value_range": measurements.value_range,
        "meta": dict(measurements.meta),
    }


def _listing(facts: dict[str, Any]) -> str:
    shown = {**facts, "shape": "{}x{}".format(*facts["shape"]), "rate": f"{facts['rate']:.4g}"}
    shown["noise_variance"] = (
        "unknown" if facts["noise_variance"] is None else f"{facts['noise_variance']:.4g}"
    )
    shown |= {f"meta.{key}": value for key, value in shown.pop("meta").items()}
    lines = (f"{key:<16} {value}" for key, value in shown.items() if value is not None)
    return "".join(printable(line) + "\n" for line in lines)
