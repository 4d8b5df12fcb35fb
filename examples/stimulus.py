"""A block paradigm that ends when the service advises it: python stimulus.py http://127.0.0.1:8765

It needs only the standard library. In a real experiment, wait for the scanner's first trigger
where this waits for the run to begin, and draw where it prints.
"""

import argparse
import json
import os
import time
import urllib.parse
import urllib.request

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("url", nargs="?", default="http://127.0.0.1:8765")
parser.add_argument("--speed", type=float, default=1.0, help="times real time, for a simulation")
args = parser.parse_args()
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def call(path, body=None):
    data = None if body is None else json.dumps(body).encode()
    headers = {"Authorization": f"Bearer {os.environ.get('BOLDSTREAM_TOKEN', '')}"}
    with direct.open(
        urllib.request.Request(f"{args.url}/api/{path}", data, headers), None, 5
    ) as reply:
        return json.load(reply)


def advised_to_stop(run):
    """A paradigm must never depend on the service: if it does not answer, go on."""
    try:
        alerts = call(f"runs/{urllib.parse.quote(run, safe='')}/alerts")
    except OSError:
        return False
    return any(alert["action"] == "stop" for alert in alerts)


blocks = [{"onset": 10 + 32 * n, "duration": 16, "trial_type": "tap"} for n in range(10)]
earlier = call("status")["run"]
call("runs", {"events": blocks})
print("waiting for the scanner", flush=True)
while (run := call("status")["run"]) == earlier:
    time.sleep(0.02)
began = time.monotonic()

for number, block in enumerate(blocks, 1):
    time.sleep(max(0, began + block["onset"] / args.speed - time.monotonic()))
    if advised_to_stop(run):
        print(f"stopping on advice, after {number - 1} of {len(blocks)} blocks", flush=True)
        break
    print(f"block {number}: tap", flush=True)
    time.sleep(block["duration"] / args.speed)
else:
    time.sleep(16 / args.speed)
call("runs/current/end", {})
