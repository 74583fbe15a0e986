"""`make demo`: runs the command on a photograph, and sets the results side by side."""

import json
import subprocess
import sys
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

PHOTO = Path(__file__).parent.parent / "sample_images" / "camera.png"
METHODS = {
    "direct": "Plain inverse",
    "scampi": "Scampi",
    "dct": "dct",
    "nonlocal": "nonlocal",
    "auto": "auto",
}
CAPTION_HEIGHT = 44


def scampi(*arguments):
    subprocess.run([sys.executable, "-m", "scampi_cli", *map(str, arguments)], check=True)


folder, side = Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 512
folder.mkdir(exist_ok=True)
archive = folder / "camera.npz"
scampi("measure", PHOTO, "--rate", 0.25, "--isnr", 30, "--resize", f"{side}x{side}", "-o", archive)
panels = {"Original": Image.open(PHOTO).resize((side, side))}
for method, title in METHODS.items():
    picture, report = folder / f"{method}.png", folder / f"{method}.json"
    scampi(
        "reconstruct",
        archive,
        "-o",
        picture,
        "--method",
        method,
        "--truth",
        PHOTO,
        "--report",
        report,
    )
    psnr = json.loads(report.read_text())["metrics"]["psnr_db"]
    panels[f"{title}: PSNR {psnr:.1f} dB"] = Image.open(picture)

width, height = panels["Original"].size
sheet = Image.new("L", (3 * width, 2 * (height + CAPTION_HEIGHT)), "white")
font = ImageFont.load_default(26)
for at, (caption, panel) in enumerate(panels.items()):
    left, top = at % 3 * width, at // 3 * (height + CAPTION_HEIGHT)
    ImageDraw.Draw(sheet).text((left + 10, top + 8), caption, "black", font)
    sheet.paste(panel, (left, top + CAPTION_HEIGHT))
sheet.save(folder / "comparison.png", optimize=True)
print(*list(panels)[1:], f"Side by side: {folder / 'comparison.png'}", sep="\n")
