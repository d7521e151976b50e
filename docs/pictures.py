"""Run the tutorial, and photograph its report for the manual. `make manual` does so."""

import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import Locator, sync_playwright

DOCS = Path(__file__).parent


def blocks(language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)


def run(commands: list[str], folder: Path) -> str:
    """With this Python's commands first on the PATH."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.check_output(["sh", "-ec", "".join(commands)], cwd=folder, env=environment, text=True)


def save(name: str, *parts: Locator) -> None:
    """The parts below each other."""
    shots = [Image.open(io.BytesIO(part.screenshot())) for part in parts]
    picture, top = Image.new("RGB", (shots[0].width, sum(shot.height for shot in shots))), 0
    for shot in shots:
        picture.paste(shot, (0, top))
        top += shot.height
    picture.save(DOCS / "figures" / f"{name}.webp", quality=85)


def photograph(output: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1000, "height": 900}, offline=True)
        page.goto(next(output.glob("group/*_report.html")).as_uri())
        page.select_option("#viewer-map", "source-4")
        page.wait_for_selector("#viewer[data-showing='source-4']")
        page.select_option("#membership-order", "the column group")
        page.click("#source-4 summary")
        save("report-findings", page.locator(".tiles"), page.locator(".tiles + .box"))
        save("report-networks", page.locator("#networks + .box"))
        save("report-viewer", page.locator("#viewer"))
        save("report-membership", page.locator("#membership-picture"))
        save("report-connectivity", page.locator("#connectivity + .box"))
        save("report-source", page.locator("#source-4"))
        page.goto((output / "sub-19.html").as_uri())
        save("report-person", page.locator(".box").first)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run(blocks("sh")[:2], Path(folder))
        photograph(Path(folder, "output"))
