"""Headless Chromium, driven over the WebDriver protocol."""

import base64
from pathlib import Path
from typing import Any

from bench import Bench, api, http, wait_for

STRANGER = "stranger.test"
"""A name that this browser resolves to loopback. No other name resolves at all."""
ELEMENT = "element-6066-11e4-a52e-4f735466cecf"
ENTER = "\ue007"


class Browser:
    def __init__(self, bench: Bench) -> None:
        driver = f"http://127.0.0.1:{(port := bench.reserve_port())}"
        self.log = bench.start("chromedriver", f"--port={port}", "--enable-chrome-logs").log
        wait_for("chromedriver", lambda: http(f"{driver}/status")[0] == 200)
        flags = [
            "--headless",
            # Chromium's sandbox does not start as root, which is what CI runs as. It opens only our own pages.
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--disable-gpu",
            "--hide-scrollbars",
            "--disable-background-networking",
            "--no-proxy-server",
            f"--host-resolver-rules=MAP {STRANGER} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            f"--user-data-dir={bench.folder()}",
        ]
        wanted = {"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "SEVERE"}}
        session = api(f"{driver}/session", {"capabilities": {"alwaysMatch": wanted}})["value"]["sessionId"]
        self.session = f"{driver}/session/{session}"
        bench.callback(http, self.session, method="DELETE")
        self.resize(1360, 900)

    def command(self, path: str, **body: object) -> Any:  # noqa: ANN401
        try:
            return api(f"{self.session}/{path}", body)["value"]
        except AssertionError as error:
            # If the browser has died, the driver's answer does not say why.
            error.add_note(f"The end of the browser's log:\n{self.log.read_text(errors='replace')[-4000:]}")
            raise

    def emulate(self, what: str, **parameters: object) -> None:
        self.command("goog/cdp/execute", cmd=f"Emulation.{what}", params=parameters)

    def resize(self, width: int, height: int) -> None:
        self.emulate("setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)

    def open(self, url: str) -> None:
        self.command("url", url=url)

    def evaluate(self, expression: str, *arguments: object) -> Any:  # noqa: ANN401
        return self.command("execute/sync", script=f"return {expression}", args=arguments)

    def each(self, selector: str, expression: str = "element.innerText") -> list[str]:
        """`expression` for each visible element that matches."""
        found = "[...document.querySelectorAll(arguments[0])].filter((element) => element.checkVisibility())"
        return list(self.evaluate(f"{found}.map((element) => {expression})", selector))

    def await_text(self, selector: str, text: str) -> None:
        wait_for(f"{text!r} in {selector}", lambda: any(text in shown for shown in self.each(selector)))

    def _element(self, selector: str) -> str:
        return f"element/{self.command('element', using='css selector', value=selector)[ELEMENT]}"

    def click(self, selector: str) -> None:
        self.command(f"{self._element(selector)}/click")

    def submit(self, selector: str, text: str) -> None:
        self.command(f"{self._element(selector)}/clear")
        self.command(f"{self._element(selector)}/value", text=text + ENTER)

    def errors(self) -> list[str]:
        return [entry["message"] for entry in self.command("se/log", type="browser")]

    def photograph(self, directory: Path | None, name: str) -> None:
        if directory:
            self.resize(1360, self.evaluate("document.body.scrollHeight"))
            for scheme in ["dark", "light"]:
                self.emulate("setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
                wait_for("the colours to change", lambda: self.evaluate("document.getAnimations().length == 0"))
                picture = base64.b64decode(api(f"{self.session}/screenshot")["value"])
                (directory / f"{name}-{scheme}.png").write_bytes(picture)
