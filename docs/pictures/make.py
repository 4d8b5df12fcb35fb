"""Remakes the manual's pictures from the demo's simulated scan: ``make pictures``."""

import io
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from PIL import Image
from playwright.sync_api import Page, expect

from tests.end_to_end.browser import chromium, opened

HERE = Path(__file__).parent
_WHOLE_DEMO_MS = 300_000


@contextmanager
def demo() -> Iterator[str]:
    """Run the demo on a free port, and give its console's address."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "boldstream.service", "demo", "--http", "127.0.0.1:0"]
        command += ["--data-dir", folder, "--linger", "300"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout
                address = re.search(r"http://\S+", process.stdout.readline())
                if address is None:
                    sys.exit("The demo did not start.")
                yield address[0]
            finally:
                process.terminate()


def save(screenshot: bytes, name: str) -> None:
    """Save with 256 colours, which keeps the repository small."""
    image = Image.open(io.BytesIO(screenshot)).convert("RGB")
    image.quantize(256, Image.Quantize.FASTOCTREE).save(HERE / name, optimize=True)
    print(f"{name}: {(HERE / name).stat().st_size // 1000} kB")


def await_banner(page: Page, words: str) -> None:
    expect(page.locator("#banner")).to_contain_text(words, timeout=_WHOLE_DEMO_MS)


def main() -> None:
    with chromium() as browser, demo() as address, opened(browser, address) as page:
        await_banner(page, "The head moved")
        save(page.screenshot(), "warning.png")
        await_banner(page, "Can stop")
        save(page.screenshot(), "console.png")
        link = page.locator("#report")
        expect(link).to_be_visible(timeout=_WHOLE_DEMO_MS)
        with opened(browser, link.evaluate("link => link.href"), (1000, 720)) as report:
            save(report.screenshot(), "report.png")


if __name__ == "__main__":
    main()
