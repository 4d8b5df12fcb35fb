"""Send a made-up run with boldstream's Sender: python send_volumes.py tcp://127.0.0.1:5555"""

import argparse
import time

import numpy as np

from boldstream.streaming import DEFAULT_INPUT, Event, Sender

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("endpoint", nargs="?", default=DEFAULT_INPUT)
parser.add_argument("--volumes", type=int, default=80)
parser.add_argument("--pause", type=float, default=0.1, help="seconds between volumes")
args = parser.parse_args()

TR = 2.0
run = time.strftime("example-%H%M%S")
blocks = [Event(onset, 20, "tapping") for onset in range(20, int(args.volumes * TR), 40)]

# A textured ellipsoid for a head, with one patch that follows the task.
x, y, z = np.mgrid[-20:20, -24:24, -15:15]
head = (np.hypot(np.hypot(x / 16, y / 20), z / 12) < 1) * (
    800 + 150 * np.sin(x / 2) * np.cos(y / 3) + 100 * np.sin(z / 2)
)
patch = np.hypot(np.hypot(x + 8, y), z - 4) < 3.5
affine = np.diag([3.0, 3.0, 3.0, 1.0])
affine[:3, 3] = -60, -72, -45
noise = np.random.default_rng(0)

with Sender(args.endpoint) as sender:
    sender.start_run(run, blocks, volumes=args.volumes)
    for index in range(args.volumes):
        # Blood flow lags the task by about five seconds.
        active = any(0 <= index * TR - 5 - block.onset < block.duration for block in blocks)
        data = head * (1 + 0.03 * active * patch) + noise.normal(20, 8, head.shape)
        sender.send_volume(run, index, data.astype(np.int16), affine, TR)
        time.sleep(args.pause)
    sender.end_run(run)
print(f"sent {args.volumes} volumes as {run}")
