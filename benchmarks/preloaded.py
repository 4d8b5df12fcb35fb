"""Importing this loads the service, so that a forked copy of the process serves at once."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command does; threads do not survive a fork

from boldstream.service.cli import app  # noqa: F401
from boldstream.service.server import server
from boldstream.service.session import checkpoints

server.warm_up()
server.warm_up = lambda tell: None
checkpoints.code_version()
checkpoints.EVERY = 8  # so that a short run has many
