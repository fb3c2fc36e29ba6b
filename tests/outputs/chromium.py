"""Headless Chromium, driven through its debugging pipe as a user's mouse and keys would."""

import base64
import json
import os
import select
import subprocess

FLAGS = (
    "--headless",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
)
#: Chromium takes commands on descriptor 3, and answers on 4.
LAUNCH = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
SETTLED = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


class Chromium:
    def __init__(self, program, profile, size=(1440, 900)):
        words = ["sh", "-c", LAUNCH, "sh", program, *FLAGS, f"--user-data-dir={profile}"]
        self._process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._pending, self._number, self._route, self._events = b"", 0, {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._route = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")
        self.resize(*size)

    def close(self):
        self._process.terminate()
        self._process.communicate()

    def _receive(self):
        while b"\0" not in self._pending:
            assert select.select([self._process.stdout], [], [], 300)[0], "Chromium hangs"
            more = os.read(self._process.stdout.fileno(), 1 << 20)
            assert more, "Chromium has ended"
            self._pending += more
        text, _, self._pending = self._pending.partition(b"\0")
        message = json.loads(text)
        if "method" in message:
            self._events.append(message)
        return message

    def call(self, method, **params):
        self._number += 1
        command = {"id": self._number, "method": method, "params": params, **self._route}
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != self._number:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _seen(self, *methods):
        return [event["params"] for event in self._events if event["method"] in methods]

    @property
    def faults(self):
        """Exceptions, and whatever the page's content policy has blocked."""
        return self._seen("Runtime.exceptionThrown", "Log.entryAdded")

    @property
    def requests(self):
        urls = (seen["request"]["url"] for seen in self._seen("Network.requestWillBeSent"))
        return [url for url in urls if not url.startswith("data:")]

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **metrics)

    def open(self, path):
        self._events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self._seen("Page.loadEventFired"):
            self._receive()
        self.value(SETTLED)
        return self

    def value(self, code):
        found = self.call(
            "Runtime.evaluate", expression=code, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def each(self, selector, code):
        """`code` for each element `e` that matches."""
        return self.value(f"[...document.querySelectorAll({selector!r})].map((e) => {code})")

    def texts(self, selector):
        return self.each(selector, "e.textContent")

    def box(self, selector):
        """The left, top, width and height of an element, once it is in view."""
        found = f"document.querySelector({selector!r})"
        self.value(f"{found}.scrollIntoView({{block: 'nearest'}})")
        box = self.value(f"{found}.getBoundingClientRect().toJSON()")
        return box["x"], box["y"], box["width"], box["height"]

    def mouse(self, *steps, clicks=1):
        """Each step is ``Moved``, ``Pressed`` or ``Released``, with x and y."""
        button = "left" if len(steps) > 1 else "none"
        for kind, x, y in steps:
            event = {"type": f"mouse{kind}", "button": button, "clickCount": clicks}
            self.call("Input.dispatchMouseEvent", x=x, y=y, **event)
        self.value(SETTLED)

    def click_at(self, x, y, clicks=1):
        self.mouse(("Pressed", x, y), ("Released", x, y), clicks=clicks)

    def click(self, selector):
        left, top, width, height = self.box(selector)
        self.click_at(left + width / 2, top + height / 2)

    def press(self, key):
        self.call("Input.dispatchKeyEvent", type="keyDown", key=key)
        self.value(SETTLED)

    def enter(self, selector, value):
        """Give an input or a menu a value."""
        self.value(
            f"{{const e = document.querySelector({selector!r}); e.value = {json.dumps(value)};"
            "for (const kind of ['input', 'change']) e.dispatchEvent(new Event(kind));}"
        )
        self.value(SETTLED)

    def screenshot(self, **options):
        return base64.b64decode(self.call("Page.captureScreenshot", **options)["data"])
