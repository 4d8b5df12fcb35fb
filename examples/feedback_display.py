"""Show one run's feedback from a frame loop: python feedback_display.py tcp://127.0.0.1:5556

It needs only boldstream's client, and draws in the terminal. In PsychoPy, keep the loop and replace
the body of `flip`: set a `visual.Rect`'s height from the value, draw it, and call `win.flip()`.
"""

import argparse
import time

from boldstream.streaming import DEFAULT_OUTPUT, Client, Feedback

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("endpoint", nargs="?", default=DEFAULT_OUTPUT)
parser.add_argument("--key", help="this machine's secret key, if the service has keys")
parser.add_argument("--stale", type=float, default=8.0, help="seconds until the screen is neutral")
args = parser.parse_args()
on_screen = None


def flip(feedback):
    """Draw a frame, and wait for the screen's next refresh. None is the fixation cross."""
    global on_screen
    picture = "+"
    if feedback and feedback.value is not None:
        bar = "#" * round(40 * feedback.value)
        picture = f"[{bar:40}] {feedback.condition or ''}{' (held)' * feedback.held}"
    if picture != on_screen:
        print(on_screen := picture, flush=True)
    time.sleep(1 / 60)


with Client(args.endpoint, topics=["feedback", "run"], key=args.key) as client:
    client.wait_until_connected()
    latest, heard, running = None, time.monotonic(), True
    while running:
        # A frame must never wait for the service, so take only what has come.
        while (message := client.receive(timeout=0)) is not None:
            if isinstance(message, Feedback):
                latest, heard = message, time.monotonic()
            elif latest and message.run == latest.run and message.state in ("ended", "failed"):
                running = False
        flip(latest if time.monotonic() - heard < args.stale else None)
    flip(None)
