"""What a user does on the dashboard, and sees there."""

import base64
import io

import numpy as np
from PIL import Image
from playwright.sync_api import expect


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def job_id(page):
    return page.url.partition("#")[2]


def await_end(page, steps=None, status="succeeded"):
    """`steps` may be left to the service."""
    expect(page.locator("#status")).to_have_text(status)
    expect(page.locator("#progress")).to_contain_text(" of" if steps is None else f"{steps:,} of")


def open_job(page, service, job):
    page.goto(f"{service.url}/#{job['id']}")
    await_end(page, job["progress"]["step"], job["status"])


def drop(page, files):
    encoded = [[name, base64.b64encode(content).decode()] for name, content in files.items()]
    page.evaluate(
        """files => {
          const dataTransfer = new DataTransfer();
          for (const [name, text] of files) {
            dataTransfer.items.add(new File([Uint8Array.from(atob(text), (c) => c.charCodeAt(0))], name));
          }
          document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
        }""",
        encoded,
    )


def reading(page, figure, name):
    """The value that a plot's legend shows."""
    return page.locator(f"#{figure} .key").filter(has=page.get_by_text(name, exact=True)).locator(".value")


def pixels(page, figure):
    """The figure's canvas, as a (rows, columns, RGBA) array."""
    url = page.locator(f"#{figure} canvas").evaluate("canvas => canvas.toDataURL()")
    return np.array(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))).convert("RGBA"), int)


def inked(page, figure, colour):
    """Where the figure has one of the style sheet's colours."""
    code = page.evaluate(
        "name => getComputedStyle(document.documentElement).getPropertyValue(name)", f"--{colour}"
    )
    return np.abs(pixels(page, figure) - [*bytes.fromhex(code[1:]), 255]).max(axis=2) < 40


def download(page, label):
    with page.expect_download() as started:
        press(page, f"Download {label}")
    return started.value.path().read_bytes()
