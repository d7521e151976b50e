"""Chromium and Firefox without a window, for the manual's pictures, the tests and the report's benchmark."""

import os
import shutil
from pathlib import Path
from typing import Any

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.remote.webelement import WebElement
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

# The names that each browser may have on the PATH, and its driver's.
PROGRAMS = {
    "chromium": (("chromium", "chromium-browser", "google-chrome"), "chromedriver"),
    "firefox": (("firefox-esr", "firefox"), "geckodriver"),
}
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def programs_of(name: str) -> tuple[str, str] | None:
    """The browser and its driver. They are given to Selenium, which would otherwise download them."""
    names, driver = PROGRAMS[name]
    browser, found = next(filter(None, map(shutil.which, names)), None), shutil.which(driver)
    return (browser, found) if browser and found else None


class Browser:
    """Elements go by CSS selectors. `errors` gathers what the pages' scripts raise."""

    def __init__(self, name: str = "chromium") -> None:
        if not (programs := programs_of(name)):
            raise SystemExit(f"{name} and {PROGRAMS[name][1]} are needed on the PATH.")
        options = webdriver.FirefoxOptions() if name == "firefox" else webdriver.ChromeOptions()
        options.binary_location, options.enable_bidi = programs[0], True
        options.add_argument("--headless")
        if name == "firefox":
            self.driver: Any = webdriver.Firefox(options, webdriver.FirefoxService(programs[1]))
        else:
            for argument in QUIET + ["--no-sandbox"] * (os.geteuid() == 0):  # root cannot have one
                options.add_argument(argument)
            self.driver = webdriver.Chrome(options, webdriver.ChromeService(programs[1]))
        self.errors: list[str] = []
        self.driver.script.add_javascript_error_handler(lambda error: self.errors.append(error.text))

    def __enter__(self) -> "Browser":
        return self

    def __exit__(self, *_: object) -> None:
        self.driver.quit()

    def resize(self, width: int, height: int = 900) -> None:
        viewport = {"width": width, "height": height}
        self.driver.browsing_context.set_viewport(self.driver.current_window_handle, viewport)

    def open(self, path: Path, width: int = 1100) -> None:
        self.resize(width)
        self.driver.get(path.absolute().as_uri())

    def run(self, script: str, *arguments: Any) -> Any:
        return self.driver.execute_script(script, *arguments)

    def all(self, selector: str) -> list[WebElement]:
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def until(self, condition: Any) -> Any:
        return WebDriverWait(self.driver, 30, 0.02).until(lambda _: condition())

    def one(self, selector: str) -> WebElement:
        """The first that fits, once there is one."""
        return self.until(lambda: self.all(selector))[0]

    def text(self, selector: str) -> str:
        return " ".join(self.one(selector).get_property("innerText").split())

    def click(self, selector: str) -> None:
        self.one(selector).click()

    def choose(self, selector: str, words: str) -> None:
        Select(self.one(selector)).select_by_visible_text(words)

    def show_map(self, key: str) -> None:
        self.one("#viewer[data-showing]")
        self.click(f"#viewer-map option[value='{key}']")
        self.one(f"#viewer[data-showing='{key}']")
