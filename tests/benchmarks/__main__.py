"""`make bench`: prints Markdown tables. Name parts to run only those."""

import sys

from . import faults, quality, speed

PARTS = {
    "speed": speed.speed,
    "startup": speed.startup,
    "scale": speed.scale,
    "quality": quality.targets,
    "set11": quality.set11,
    "prediction": quality.prediction,
    "colour": quality.colour,
    "patterns": quality.patterns,
    "faults": faults.faults,
    "untold": faults.untold,
    "guard": faults.guard,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        print(f"\n## {name}", flush=True)
        PARTS[name]()
