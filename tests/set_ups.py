"""Random set-ups whose readings `identify` must recognise."""

import numpy as np
import scenes
from scipy.signal import lfilter

from scampi_cli import import_readings, measure
from scampi_cli.files.lab.import_options import ImportOptions
from scampi_cli.identify.ranking import Identification

ORDERS = (
    "zigzag",
    "cake-cutting",
    "jpeg-zigzag",
    "natural",
    "sequency",
    "walsh",
    "scrambled",
    "haar",
    "fourier",
    "raster",
)
SHAPES = ((32, 32), (32, 32), (64, 64), (64, 64), (32, 64), (64, 32))


def as_shown(image, patterns, manner, count):
    """What a detector reads under each pattern on the mirrors."""
    steps = {"steps": manner} if patterns == "fourier" else {}
    operator = measure(image, patterns=patterns, measurements=count, **steps)._operator
    if steps:
        return operator.steps.readings(image)
    signed = operator.forward(image) * operator.pattern_energy**0.5
    halves = (operator.unsigned(image) + np.stack([signed, -signed])) / 2
    if manner == "abba":
        halves[:, 1::2] = halves[::-1, 1::2].copy()
    return {"signed": signed, "binary": halves[0], "halves": halves.ravel()}.get(
        manner, halves.T.ravel()
    )


def with_effects(random, readings, white):
    """One or two of what real detectors do to the light."""
    time = np.arange(readings.size)
    for effect in random.choice(8, random.randint(1, 3), replace=False):
        size = np.exp(random.uniform(-2, 0))
        readings = [
            lambda v, s: lfilter([1 - s / 5], [1, -s / 5], v),
            lambda v, s: lfilter([1, -1], [1, s / 40 - 1], v),
            lambda v, s: v * (1 - s * v / white / 12),
            lambda v, s: v + white * s / 100 * np.sin(time * random.uniform(0.15, 1.4)),
            lambda v, s: v + white * s / 30 * np.sin(time / time.size * 6 + random.uniform(0, 6)),
            lambda v, s: v + white * s / 4,
            lambda v, s: v + white * s / 4 * (random.rand(v.size) < 0.005),
            lambda v, s: v * (1 - s / 4 * (time / time.size) ** 0.5),
        ][effect](readings, size)
    return readings


def unknown_set_up(seed, folder=None):
    """The readings of Hadamard patterns in an order that `identify` does not know."""
    random = np.random.RandomState(seed)
    _, image = scenes.scene(random, shape := SHAPES[random.randint(len(SHAPES))], folder)
    down, across = np.indices(shape).reshape(2, -1)
    ranks = (
        np.hypot(down, across),
        np.maximum(down, across),
        down + 2 * across,
        random.rand(down.size) * (down + across),
    )
    order = np.argsort(ranks[seed % 4], kind="stable")[
        : round(random.choice([0.25, 0.5, 1]) * image.size)
    ]
    halves = as_shown(image, "sequency", "pairs", image.size).reshape(-1, 2)[order]
    readings = (halves.ravel(), halves[:, 0], halves[:, 0] - halves[:, 1])[random.randint(3)]
    return readings + 1e-4 * image.sum() * random.standard_normal(readings.size), image


def random_set_up(seed, has_effects=False, folder=None):
    """The readings, and the options that import them."""
    random = np.random.RandomState(seed)
    patterns, shape = str(random.choice(ORDERS)), SHAPES[random.randint(len(SHAPES))]
    rate = random.choice([0.1, 0.25, 0.5, 1])
    rate = (
        random.choice([0.75, 1])
        if patterns in ("natural", "sequency", "walsh")
        else 1
        if patterns == "raster"
        else rate
    )
    manners = {"fourier": (3, 4), "raster": ("signed",), "haar": ("signed", "pairs")}.get(
        patterns, ("signed", "pairs", "pairs", "binary", "abba", "halves")
    )
    manner = manners[random.randint(len(manners))]
    kind, image = scenes.scene(random, shape, folder)
    readings = as_shown(image, patterns, manner, round(rate * image.size))
    if has_effects and manner != "signed":
        readings = with_effects(np.random.RandomState(seed), readings, image.sum())
    spread = as_shown(image - image.mean(), patterns, manner, round(rate * image.size)).std()
    readings = readings + spread * 10 ** (
        -(isnr := random.choice([20, 30, 40])) / 20
    ) * random.standard_normal(readings.size)
    options = {"shape": shape, "patterns": patterns}
    options |= (
        {"steps": manner} if patterns == "fourier" else {} if manner == "signed" else {manner: True}
    )
    options |= {"pairs": True} if manner in ("abba", "halves") else {}
    if patterns != "raster" and (
        skip := int(random.choice([0, 0, 0, 0, 0, 1, 2, 3, -1 * (manner != "binary")]))
    ):
        readings, options["skip"] = np.r_[np.zeros(max(skip, 0)), readings[max(-skip, 0) :]], skip
    if random.randint(6) == 0 and options.get("skip", 0) >= 0:
        readings, options["invert"] = -readings, True
    return f"{seed}: {kind} at {rate}, {isnr} dB", readings, options


def identified(readings, **known):
    return Identification(readings, ImportOptions(**known)).candidates(lambda: None)


def _likeness(first, second):
    """The correlation of two pictures at one size, whichever way round."""
    from PIL import Image

    def flat(picture):
        resized = Image.fromarray(np.float32(picture)).resize((32, 32), Image.Resampling.BOX)
        return np.ravel(resized)

    ways = [np.flip(one, axes) for one in (second, second.T) for axes in ((), 0, 1, (0, 1))]
    return max(np.corrcoef(flat(first), flat(way))[0, 1] for way in ways)


def is_misled(seed, folder=None):
    """Whether an order that it does not know gives a convincing set-up with a wrong picture."""
    readings, image = unknown_set_up(seed, folder)
    best = identified(readings)[0]
    made = import_readings(readings, **best.options.given())
    return best.is_convincing and _likeness(image, made._operator.least_norm(made.y[None])[0]) < 0.9


def is_identified(seed, has_effects=False, folder=None):
    """A description; whether the first candidate gives the true picture, and is convincing."""
    words, readings, options = random_set_up(seed, has_effects, folder)
    if not (candidates := identified(readings)):
        return f"{words}: {options} as nothing", False, False
    best = candidates[0]
    made = [import_readings(readings, **one) for one in (options, best.options.given())]
    true, found = (one._operator.least_norm(one.y[None])[0] for one in made)
    is_right = _likeness(true, found) > (
        0.9 if options["patterns"] == best.options.patterns == "fourier" else 0.98
    )
    return f"{words}: {options} as {' '.join(best.options.words())}", is_right, best.is_convincing
