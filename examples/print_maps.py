"""Print the maps of one run: python print_maps.py tcp://127.0.0.1:5556"""

import sys

from boldstream.streaming import DEFAULT_OUTPUT, Client, Map, RunState

endpoint = sys.argv[1] if len(sys.argv) > 1 else DEFAULT_OUTPUT

with Client(endpoint, topics=["map", "run"]) as client:
    client.wait_until_connected()
    print(f"connected to {endpoint}", flush=True)
    for message in client:
        if isinstance(message, Map):
            print(
                f"{message.run} {message.index:4d} {message.contrast}: "
                f"peak z {message.z.max():.1f}, {message.confirmed} confirmed "
                f"and {message.provisional} provisional voxels",
                flush=True,
            )
        elif isinstance(message, RunState):
            print(message.run, message.state, message.reason or "", flush=True)
            if message.state in ("ended", "failed"):
                break
