"""Train the network of `--method learned`. `make train` runs it; README.md explains it.

    python scampi_cli/solvers/methods/learned/train.py PICTURES CHECKPOINTS [--steps N]

It resumes from the newest checkpoint, and every step draws from a generator of its own, so a run
that was interrupted ends where an unbroken one does. Each checkpoint is also written in the
format that scampi reads, for scampi_cli/solvers/methods/learned/choose.py to choose among.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from torch import Tensor, nn
from torch.nn import functional

SEED = 2015
BATCH, CROP = 12, 64
SET_ASIDE_EVERY = 25  # these pictures choose the checkpoint, and are never trained on
SCALES = (1.0, 0.7, 0.45, 0.25)  # a lab's picture is a whole scene in few pixels
SYNTHETIC_SHARE = 0.12
SIGMA_RANGE = (0.5 / 255, 90 / 255)  # down to where noiseless scans end
LOSS_FLOOR = 0.003  # keeps a flat crop, which can be denoised without end, from ruling a batch
LEARNING_RATE, WEIGHT_DECAY, STEPS = 3e-3, 0.05, 24_000
SCHEDULE = {0: 0, 200: 1, 6000: 1, STEPS + 1: 0}  # shares of that rate, joined by lines
CHECKPOINT_EVERY = 500


class Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        self.second = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        nn.init.zeros_(self.second.weight)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(functional.relu(self.first(features)))


class Network(nn.Module):
    """A U-Net that finds unit noise in r/σ. The denoised picture is r − σ·net(r/σ)."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Conv2d(4, 32, 3)
        self.half_in = Residual(32)
        self.down_quarter = nn.Conv2d(32, 64, 2, stride=2, bias=False)
        self.quarter_in = Residual(64)
        self.down_eighth = nn.Conv2d(64, 64, 2, stride=2, bias=False)
        self.eighth_in = Residual(64)
        self.eighth_out = Residual(64)
        self.up_quarter = nn.ConvTranspose2d(64, 64, 2, stride=2, bias=False)
        self.quarter_out = Residual(64)
        self.up_half = nn.ConvTranspose2d(64, 32, 2, stride=2, bias=False)
        self.half_out = Residual(32)
        self.tail = nn.Conv2d(32, 4, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def stem_weight(self) -> Tensor:
        """Filters that sum to zero, so that the picture's level changes nothing."""
        return self.stem.weight - self.stem.weight.mean(dim=(1, 2, 3), keepdim=True)

    def forward(self, scaled: Tensor) -> Tensor:
        packed = functional.pixel_unshuffle(functional.pad(scaled, (2, 2, 2, 2), "reflect"), 2)
        packed = packed.contiguous(memory_format=torch.channels_last)
        half = self.half_in(functional.conv2d(packed, self.stem_weight(), self.stem.bias))
        quarter = self.quarter_in(self.down_quarter(half))
        eighth = self.eighth_out(self.eighth_in(self.down_eighth(quarter)))
        quarter = self.quarter_out(quarter + self.up_quarter(eighth))
        half = self.half_out(half + self.up_half(quarter))
        return functional.pixel_shuffle(self.tail(half), 2)


def export(network: Network, path: Path) -> None:
    """Plain half-precision arrays, with PyTorch's axes and the stem's zero sum applied."""
    weights = dict(network.state_dict(), **{"stem.weight": network.stem_weight()})
    arrays = {
        name.removesuffix(".weight"): tensor.detach().contiguous().numpy().astype(np.float16)
        for name, tensor in weights.items()
    }
    np.savez_compressed(path, **arrays)


def write_example(weights: Path, path: Path) -> None:
    """What PyTorch makes of one plane with the exported weights, for the tests to compare with."""
    network = Network()
    with np.load(weights) as stored, torch.no_grad():
        for name, tensor in network.state_dict().items():
            tensor.copy_(torch.from_numpy(stored[name.removesuffix(".weight")]))
        rng = np.random.default_rng(SEED)
        scaled = np.float32(8 * synthetic_target(rng)[:40] + rng.standard_normal((40, CROP)))
        noise = network(torch.from_numpy(scaled)[None, None])[0, 0].numpy()
    np.savez_compressed(path, noisy=scaled, denoised=scaled - noise)


def split_pictures(folder: Path) -> tuple[list[Path], list[Path]]:
    """The pictures to train on, and those set aside."""
    paths = sorted(folder.rglob("*.png"))
    aside = paths[::SET_ASIDE_EVERY]
    return [path for path in paths if path not in aside], aside


def load_pyramids(paths: list[Path]) -> list[np.ndarray]:
    planes = []
    for path in paths:
        grey = Image.open(path).convert("L").convert("F")
        for scale in SCALES:
            size = (round(grey.width * scale), round(grey.height * scale))
            if min(size) >= CROP:
                planes.append(np.asarray(grey.resize(size, Image.Resampling.LANCZOS)) / 255)
    return planes


def synthetic_target(rng: np.random.Generator) -> np.ndarray:
    """Shapes, bars, fringes, cells, spots or letters, as a lab puts before its camera."""
    fine = int(rng.choice([1, 4]))  # edges on the pixel grid, or anywhere
    side = CROP * fine
    ground = rng.uniform(0, 1) * (rng.random() < 0.5)
    canvas = Image.new("F", (side, side), float(ground))
    draw = ImageDraw.Draw(canvas)
    kind = rng.integers(6)
    if kind == 0:
        for _ in range(rng.integers(2, 16)):
            corner = rng.uniform(-0.1, 0.9, 2) * side
            box = [*corner, *(corner + rng.uniform(0.04, 0.6, 2) * side)]
            (draw.ellipse if rng.random() < 0.5 else draw.rectangle)(box, fill=rng.random())
    elif kind == 1:
        for _ in range(rng.integers(2, 7)):
            width, start = rng.uniform(1, 6) * fine, rng.uniform(0, 0.8, 2) * side
            level = rng.uniform(0.3, 1)
            for bar in range(rng.integers(2, 6)):
                left = start[0] + 2 * bar * width
                draw.rectangle([left, start[1], left + width - 1, start[1] + 5 * width], fill=level)
    elif kind == 2:
        rows, columns = np.mgrid[:side, :side] / fine
        angle, period = rng.uniform(0, np.pi), np.exp(rng.uniform(1, 3.4))
        along = rows * np.sin(angle) + columns * np.cos(angle) + rng.normal() * rows**2 / 200
        canvas = Image.fromarray(np.float32(0.5 + 0.5 * np.cos(2 * np.pi * along / period)))
    elif kind == 3:
        cell = int(rng.integers(2, 7))
        cells = np.float32(rng.random((CROP // cell + 1,) * 2) < 0.5)
        canvas = Image.fromarray(cells.repeat(cell * fine, 0).repeat(cell * fine, 1)[:side, :side])
    elif kind == 4:
        for _ in range(rng.integers(3, 40)):
            centre, radius = rng.uniform(0, side, 2), rng.uniform(0.3, 3) * fine
            draw.ellipse([*(centre - radius), *(centre + radius)], fill=rng.uniform(0.2, 1))
    else:
        ink = Image.new("L", (side, side))
        font = ImageFont.load_default(rng.uniform(9, 40) * fine)
        lines = ("".join(map(chr, rng.integers(48, 123, 12))) for _ in range(7))
        ImageDraw.Draw(ink).text(tuple(rng.uniform(-4, 12, 2) * fine), "\n".join(lines), 255, font)
        canvas = Image.fromarray(np.float32(ground + (1 - 2 * ground) * np.asarray(ink) / 255))
    if rng.random() < 0.3:
        levels = Image.fromarray(np.uint8(np.clip(np.asarray(canvas), 0, 1) * 255))
        blurred = levels.filter(ImageFilter.GaussianBlur(rng.uniform(0.4, 1.5) * fine))
        canvas = Image.fromarray(np.float32(blurred) / 255)
    return np.asarray(canvas.resize((CROP, CROP), Image.Resampling.BOX))


def draw_crop(planes: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    if rng.random() < SYNTHETIC_SHARE:
        crop = synthetic_target(rng)
    else:
        plane = planes[rng.integers(len(planes))]
        top, left = (rng.integers(side - CROP + 1) for side in plane.shape)
        crop = plane[top : top + CROP, left : left + CROP]
    crop = np.rot90(crop, rng.integers(4))
    return crop.T if rng.random() < 0.5 else crop


def draw_batch(planes: list[np.ndarray], step: int) -> tuple[Tensor, Tensor]:
    """Noisy crops divided by their σ, and the unit noise in them."""
    rng = np.random.default_rng([SEED, step])
    crops = np.stack([draw_crop(planes, rng) for _ in range(BATCH)])[:, None]
    crops = crops - crops.mean(axis=(2, 3), keepdims=True)
    sigma = np.exp(rng.uniform(*np.log(SIGMA_RANGE), (BATCH, 1, 1, 1)))
    noise = rng.standard_normal(crops.shape, np.float32)
    return torch.from_numpy(np.float32(crops / sigma + noise)), torch.from_numpy(noise)


class Muon(torch.optim.Optimizer):
    """Momentum, made orthogonal by Newton-Schulz steps (Jordan and others, 2024).

    PyTorch's own takes matrices only, and works in bfloat16, which is slow on most processors.
    """

    def __init__(self, filters: list[Tensor]) -> None:
        super().__init__(filters, {"lr": LEARNING_RATE})

    @torch.no_grad()
    def step(self) -> None:
        group = self.param_groups[0]
        for weight in group["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            momentum.lerp_(weight.grad, 0.05)
            update = weight.grad.lerp(momentum, 0.95).reshape(len(weight), -1)
            update = update / (update.norm() + 1e-12)
            for _ in range(5):
                gram = update @ update.T
                update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
            weight.mul_(1 - group["lr"] * WEIGHT_DECAY)
            weight.sub_(update.reshape(weight.shape), alpha=group["lr"] * 2)


def train(pictures: Path, checkpoints: Path, steps: int) -> None:
    torch.manual_seed(SEED)
    torch.set_flush_denormal(True)
    network = Network().to(memory_format=torch.channels_last)
    ends = [*network.stem.parameters(), *network.tail.parameters()]
    inner = [weight for weight in network.parameters() if all(weight is not end for end in ends)]
    optimisers = [Muon(inner), torch.optim.Adam(ends, LEARNING_RATE / 2)]
    peak_rates = [optimiser.param_groups[0]["lr"] for optimiser in optimisers]
    checkpoints.mkdir(parents=True, exist_ok=True)
    newest, done = checkpoints / "newest.pt", 0
    if newest.exists():
        done, *states = torch.load(newest)
        for part, state in zip([network, *optimisers], states, strict=True):
            part.load_state_dict(state)
    planes = load_pyramids(split_pictures(pictures)[0])
    losses = []
    for step in range(done + 1, steps + 1):
        share = float(np.interp(step * STEPS / steps, list(SCHEDULE), list(SCHEDULE.values())))
        scaled, noise = draw_batch(planes, step)
        error = (network(scaled) - noise).square().mean(dim=(1, 2, 3))
        loss = (error + LOSS_FLOOR).log().mean()
        network.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(ends, 1.0)
        for optimiser, peak in zip(optimisers, peak_rates, strict=True):
            optimiser.param_groups[0]["lr"] = peak * share
            optimiser.step()
        losses.append(loss.item())
        if step % CHECKPOINT_EVERY == 0 or step == steps:
            states = [part.state_dict() for part in (network, *optimisers)]
            torch.save([step, *states], newest.with_suffix(".part"))
            newest.with_suffix(".part").replace(newest)
            export(network, weights := checkpoints / f"step{step:06d}.npz")
            write_example(weights, checkpoints / f"example{step:06d}.npz")
            print(f"step {step}: {10 / math.log(10) * np.mean(losses):.3f} dB", flush=True)
            losses.clear()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("pictures", type=Path, help="a folder of PNG files, searched in depth")
    parser.add_argument("checkpoints", type=Path)
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    train(arguments.pictures, arguments.checkpoints, arguments.steps)
