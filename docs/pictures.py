"""Run the tutorial, and photograph its report for the manual. `make manual` does so."""

import io
import re
import shlex
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image
from selenium.webdriver.remote.webelement import WebElement

from docs.browser import Browser
from jpji_bids import cli
from jpji_bids.simulation import cli as simulator

DOCS = Path(__file__).parent


def blocks(language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)


def run(commands: list[str], folder: Path, *options: str) -> None:
    """In this process, which saves starting Python for each. The `options` are added to the app's."""
    with chdir(folder):
        for program, *arguments in map(shlex.split, "".join(commands).splitlines()):
            is_app = program == "jpji-bids"
            assert is_app or program == "jpji-simulate", program
            assert (cli.main([*arguments, *options]) if is_app else simulator.main(arguments)) == 0


def shot_of(part: WebElement) -> Image.Image:
    part.parent.execute_script("arguments[0].scrollIntoView({block: 'center'})", part)  # or it is cut off
    return Image.open(io.BytesIO(part.screenshot_as_png))


def save(name: str, *parts: WebElement) -> None:
    """The parts below each other."""
    shots = [shot_of(part) for part in parts]
    picture, top = Image.new("RGB", (shots[0].width, sum(shot.height for shot in shots))), 0
    for shot in shots:
        picture.paste(shot, (0, top))
        top += shot.height
    picture.save(DOCS / "figures" / f"{name}.webp", quality=85)


def photograph(output: Path) -> None:
    with Browser() as page:
        page.open(next(output.glob("group/*_report.html")))
        page.resize(1015, 2500)  # a part must fit in the window
        page.click("#source-4 a.peak")
        page.one("#viewer[data-showing^='fwe']")
        page.choose("#membership-order", "the column group")
        page.click("#source-4 summary")
        save("report-findings", page.one(".answer"))
        save("report-networks", page.one("#gallery"))
        save("report-viewer", page.one("#viewer"))
        save("report-membership", page.one("#membership-picture"))
        save("report-connectivity", page.one("#connectivity-picture"))
        save("report-source", page.one("#source-4"))
        page.driver.get((output / "sub-19.html").as_uri())
        save("report-person", page.one(".box:has(.own)"))
    finding = Image.open(next(output.glob("group/figures/*finding1*.png"))).convert("RGB")
    finding.reduce(2).save(DOCS / "figures" / "report-figure.webp", quality=85)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run(blocks("sh")[:2], Path(folder), "--figures")
        photograph(Path(folder, "output"))
