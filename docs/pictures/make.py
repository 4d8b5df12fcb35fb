"""Remakes the manual's pictures from the demo's simulated visit: ``make pictures``."""

import io
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from PIL import Image
from playwright.sync_api import Page

from tests.end_to_end.browser import chromium, opened

HERE = Path(__file__).parent
_WHOLE_DEMO_MS = 300_000
_BOUT_MS = 3000  # until the traces show a bout of movement


@contextmanager
def demo() -> Iterator[Iterator[str]]:
    """Run the demo on a free port, and give the addresses that it prints, as they come."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "boldstream.service", "demo", "--http", "127.0.0.1:0"]
        command += ["--data-dir", folder, "--linger", "300"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout
                yield (url for line in process.stdout for url in re.findall(r"http://\S+", line))
            finally:
                process.terminate()


def save(screenshot: bytes, name: str) -> None:
    """Save with 256 colours, which keeps the repository small."""
    image = Image.open(io.BytesIO(screenshot)).convert("RGB")
    image.quantize(256, Image.Quantize.FASTOCTREE).save(HERE / name, optimize=True)
    print(f"{name}: {(HERE / name).stat().st_size // 1000} kB")


def await_banner(page: Page, words: str) -> None:
    """Look at every frame, since the demo's operator acts on the advice within two seconds."""
    banner = page.locator("#banner").element_handle()
    said = "([banner, words]) => banner.textContent.includes(words)"
    page.wait_for_function(said, arg=[banner, words], timeout=_WHOLE_DEMO_MS)


def main() -> None:
    with chromium() as browser, demo() as addresses:
        console = next(addresses, None) or sys.exit("The demo did not start.")
        with opened(browser, console) as page:
            await_banner(page, "Can stop")
            save(page.screenshot(), "console.png")
            await_banner(page, "The head moved")
            page.wait_for_timeout(_BOUT_MS)
            save(page.screenshot(), "warning.png")
        visit = next(addresses, None) or sys.exit("The demo did not reach its end.")
        for name, address in (("visit", visit), ("report", f"{console}/api/runs/demo/report")):
            with opened(browser, address, (1000, 720)) as report:
                save(report.screenshot(), f"{name}.png")


if __name__ == "__main__":
    main()
