"""Real boldstream processes on free loopback ports."""

import json
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

from boldstream.streaming import Client, RunState

COMMAND = [str(Path(sys.executable).with_name("boldstream"))]
FREE = "tcp://127.0.0.1:*"
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def boldstream(*arguments, status=0, command=COMMAND, **options):
    done = subprocess.run(
        [*command, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def wait_for(condition, seconds=60, every=0.02):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(every)
    return value


def until(client, state="saved", count=1):
    """Every result up to the ``count``-th run message of this state."""
    results = []
    while count:
        results.append(client.receive(60))
        assert results[-1] is not None, f"no {state!r} after {results[-3:]}"
        count -= isinstance(results[-1], RunState) and results[-1].state == state
    return results


class Service:
    """`boldstream serve`. Started again, it takes the same ports and data folder."""

    def __init__(self, folder, *arguments, config=None, command=COMMAND, env=None):
        self.runs, self.log = folder / "runs", folder / "service.log"
        self._arguments, self._command, self._env = list(map(str, arguments)), command, env
        if config is not None:
            (folder / "service.toml").write_text(config)
            self._arguments += ["--config", str(folder / "service.toml")]
        self.input, self.output, self.url = FREE, FREE, "http://127.0.0.1:0"

    def start(self, wait=True):
        flags = ["--input", self.input, "--output", self.output, "--data-dir", str(self.runs)]
        flags += ["--http", self.url.split("//")[1]]
        self.process = self._launch(["serve", *flags, *self._arguments])
        lines = [self.process.stdout.readline().split() for _ in range(3)]
        assert all(lines), self.log.read_text()
        self.input, self.output, self.url = (line[-1] for line in lines)
        if wait:
            # Asked more often, the service would spend much of its start on answering.
            wait_for(lambda: self.request("/healthz")[0] == 200, 180, 0.15)
        return self

    def _launch(self, arguments):
        with self.log.open("a") as log:
            return subprocess.Popen(
                [*self._command, *arguments],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=self._env,
                cwd=self.log.parent,
            )

    def stop(self, kill=False):
        self.process.kill() if kill else self.process.terminate()
        self.process.stdout.close()
        return self.process.wait(60)

    def client(self, wait=True, **options):
        client = Client(self.output, **options)
        if wait:
            client.wait_until_connected()
        return client

    def request(self, path, body=None, method=None, headers=None):
        """The status and the body, parsed if it is JSON."""
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"} | (headers or {})
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        try:
            response = _DIRECT.open(request, timeout=60)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            content = response.read()
            is_json = "json" in response.headers.get("Content-Type", "")
            return response.status, json.loads(content) if is_json else content

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        if self.process.poll() is None:
            self.stop(kill=error[0] is not None)
        if error[0] is None:
            assert "Traceback" not in self.log.read_text(), self.log.read_text()
