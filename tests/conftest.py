import imageio.v3 as imageio
import pytest
from hypothesis import HealthCheck, settings
from support import sample

import scampi_cli

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "long", settings.get_profile("quick"), max_examples=20_000, derandomize=False
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def photo():
    """Writes photo.png and photo.npz."""
    image = sample("camera", (64, 64))
    imageio.imwrite("photo.png", image)
    scampi_cli.save(scampi_cli.measure(image, rate=0.4, isnr=30), "photo.npz")
    return image
