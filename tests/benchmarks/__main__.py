"""`make bench`: prints Markdown tables. Name parts to run only those."""

import sys

from . import (
    cameras,
    deblurring,
    faults,
    gallery,
    kernels,
    labs,
    peers,
    quality,
    scanning,
    snapshots,
    speed,
    stacks,
    trust,
)

PARTS = {
    "peers": peers.peers,
    "lead": peers.lead,
    "cameras": cameras.cameras,
    "gallery": gallery.gallery,
    "deblurring": deblurring.speed,
    "photographs": deblurring.quality,
    "snapshots": snapshots.snapshots,
    "cube": snapshots.cube,
    "long": snapshots.long_video,
    "scanners": scanning.scans,
    "motion": scanning.motion,
    "labs": labs.labs,
    "network": peers.network,
    "transform": speed.transform,
    "speed": speed.speed,
    "kernels": kernels.kernels,
    "operators": speed.operators,
    "startup": speed.startup,
    "scale": speed.scale,
    "quality": quality.paper_cases,
    "learned": quality.learned_prior,
    "set11": quality.set11,
    "colour": quality.colour,
    "patterns": quality.patterns,
    "faults": faults.faults,
    "guard": faults.guard,
    "ranges": trust.ranges,
    "maps": trust.maps,
    "stops": trust.stops,
    "identify": faults.identify,
    "stacks": stacks.gains,
    "video": stacks.rates,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"The parts are: {' '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        print(f"\n## {name}", flush=True)
        PARTS[name]()
