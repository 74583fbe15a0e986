"""Simulates the files in this folder. Only the order of the patterns comes from Scampi."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, signal, sparse

HERE = Path(__file__).parent
random = np.random.RandomState(0)


def picture(name, side, mode="L"):
    image = Image.open(HERE.parent / f"sample_images/{name}.png").convert(mode)
    return np.asarray(image.resize((side, side), Image.Resampling.LANCZOS)) / 255


def noisy(values, deviation):
    return values + random.normal(0, deviation, np.shape(values))


def save_png(name, values):
    Image.fromarray(np.rint(255 * np.clip(values, 0, 1)).astype(np.uint8)).save(HERE / name)


def patterns(options):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "scampi_cli", "patterns", *options.split()]
        subprocess.run([*command, "-q", "-o", "shown.npy"], cwd=folder, check=True)
        return np.load(Path(folder, "shown.npy"))


def single_pixel():
    shown = patterns("zigzag --shape 64x64 --rate 0.25 --pairs")
    readings = noisy(np.tensordot(shown, picture("camera", 64)), 0.4)
    np.savetxt(HERE / "readings.csv", readings, "%.2f", header="signal", comments="")
    diode = noisy(np.pad(np.repeat(readings, 8), 100), 0.4)
    sync = np.pad(np.tile(np.arange(8) < 3, readings.size), 100)
    table = np.c_[diode, 5 * sync]
    np.savetxt(HERE / "trace.csv", table, "%.1f,%d", header="diode,sync", comments="")


def moving_scene():
    shown, scene = patterns("scrambled --shape 48x48 --rate 0.4"), picture("camera", 192)
    places = np.linspace([-4, 8], [4, -8], len(shown))
    moved = np.array([ndimage.shift(scene, place, order=1, mode="nearest") for place in places])
    seen = moved.reshape(-1, 48, 4, 48, 4).mean(axis=(2, 4))
    np.savetxt(HERE / "moving.txt", noisy(np.sum(shown * seen, axis=(1, 2)), 0.1), "%.2f")


def single_pixel_video():
    order, scene = patterns("scrambled --shape 32x32 --measurements all"), picture("camera", 64)
    stream = [np.sum(order[i % 1024] * scene[8:40, i // 200 :][:, :32]) for i in range(12 * 200)]
    np.savetxt(HERE / "stream.txt", stream, "%.3f")


def lensless():
    caustics = np.exp(-((ndimage.gaussian_filter(random.normal(size=(64, 64)), 2) / 0.01) ** 2))
    sensor = signal.fftconvolve(picture("camera", 128), caustics)[32:160, 32:160]
    np.save(HERE / "point.npy", np.float32(caustics))
    np.save(HERE / "sensor.npy", np.float32(noisy(sensor, 0.1)))


def blur():
    streak = np.pad(np.eye(7), 4)
    shaken = ndimage.convolve(picture("astronaut", 160, "RGB"), streak[:, :, None] / 7)
    save_png("star.png", streak)
    save_png("shaken.png", noisy(shaken, 0.003))


def mosaic():
    rows, columns = np.indices((128, 128))
    save_png("mosaic.png", picture("astronaut", 128, "RGB")[rows, columns, rows % 2 + columns % 2])


def snapshots():
    scene = picture("camera", 128)
    frames = np.array([ndimage.shift(scene, (0, 0.7 * t), mode="nearest") for t in range(8)])
    masks = random.rand(*frames.shape) < 0.5
    snapshot = np.float32(np.sum(masks * frames, axis=0))
    np.savez_compressed(HERE / "cacti.npz", snapshot=snapshot, masks=masks)

    colour = picture("astronaut", 128, "RGB")
    spectra = np.exp(-2 * (np.linspace(0, 2, 10)[:, None] - [0, 1, 2]) ** 2)
    mask, sensor = random.rand(128, 128) < 0.5, np.zeros((128, 146), np.float32)
    for band, shares in enumerate(spectra):
        sensor[:, 2 * band : 2 * band + 128] += mask * (colour @ shares)
    np.savez_compressed(HERE / "cassi.npz", snapshot=sensor, mask=mask)


def kspace():
    down, across = np.indices((96, 96)) / 48 - 1
    coils = np.array([1 / (across + 1j * down - 1.7 * 1j**turn) for turn in range(4)])
    pictures = np.fft.ifftshift(coils * picture("phantom", 96) * np.exp(1j * down), (1, 2))
    spectra = np.fft.fftshift(np.fft.fft2(pictures, norm="ortho"), (1, 2))
    spectra += random.normal(0, 0.002, (4, 96, 96, 2)) @ [1, 1j]
    is_kept = (random.rand(96, 1) < 0.25) | (abs(down) < 0.15)
    np.savez_compressed(HERE / "kspace.npz", kspace=np.complex64(spectra * is_kept))


def sinogram():
    scene = np.pad(picture("phantom", 96), 8)
    turned = [ndimage.rotate(scene, -angle, reshape=False) for angle in range(0, 180, 4)]
    integrals = np.roll(np.sum(turned, axis=1), 2, axis=1) / 20  # the axis is two cells off
    light = random.poisson(20_000 * np.exp(-integrals))
    light[:, 70] = 0  # a dead cell
    np.save(HERE / "sinogram.npy", np.float32(light))


def rays_and_gaps():
    rows, columns = np.indices((64, 64)).reshape(2, -1) - 31.5
    angles = np.arange(24)[:, None] * np.pi / 24
    cells = np.floor(rows * np.cos(angles) + columns * np.sin(angles) + 46).astype(int)
    entries = (cells + 92 * np.arange(24)[:, None]).ravel(), np.tile(np.arange(4096), 24)
    rays = sparse.csr_array((np.ones(cells.size, np.float32), entries), (24 * 92, 4096))
    sparse.save_npz(HERE / "rays.npz", rays)
    sums = noisy(rays @ picture("camera", 64).ravel(), 0.05)
    np.save(HERE / "ray_sums.npy", np.float32(sums.reshape(24, 92)))
    gaps = np.where(random.rand(128, 128) < 0.7, np.nan, picture("camera", 128))
    np.save(HERE / "gaps.npy", np.float32(gaps))


for camera in (single_pixel, moving_scene, single_pixel_video, lensless, blur, mosaic):
    camera()
for camera in (snapshots, kspace, sinogram, rays_and_gaps):
    camera()
