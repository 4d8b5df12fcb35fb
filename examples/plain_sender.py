"""Send volumes with only pyzmq and numpy: python plain_sender.py tcp://127.0.0.1:5555"""

import json
import sys
import time

import numpy as np
import zmq

endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"
run = time.strftime("plain-%H%M%S")
x, y, z = np.mgrid[-20:20, -24:24, -15:15]
head = 800 * np.exp(-(((x / 15) ** 2 + (y / 19) ** 2 + (z / 11) ** 2) ** 3))
noise = np.random.default_rng(0)

# PUB works too, but drops what is sent before the service has subscribed. XPUB tells us when.
with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
    socket.linger = 10_000
    socket.connect(endpoint)
    if not socket.poll(30_000):
        sys.exit(f"no service at {endpoint}")
    for index in range(20):
        data = (head + noise.normal(20, 8, head.shape)).astype("<i2")
        header = {
            "v": 1,
            "run": run,
            "index": index,
            "shape": data.shape,
            "dtype": "<i2",
            "affine": [[3, 0, 0, -60], [0, 3, 0, -72], [0, 0, 3, -45], [0, 0, 0, 1]],
            "tr": 2.0,
        }
        socket.send_multipart([b"volume", json.dumps(header).encode(), data.tobytes(order="F")])
