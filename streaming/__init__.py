"""How volumes and results travel: typed messages, and the sockets that carry them."""

from boldstream.algorithms.glm.events import Event
from boldstream.streaming.client import Client
from boldstream.streaming.messages.codec import Outbound, decode, decode_result, encode
from boldstream.streaming.messages.errors import MessageError
from boldstream.streaming.messages.feedback import Feedback
from boldstream.streaming.messages.inbound import (
    Inbound,
    Notice,
    RunEnd,
    RunStart,
    RunUpdate,
    Structural,
    Volume,
)
from boldstream.streaming.messages.outbound import (
    Alert,
    Connectivity,
    Map,
    Opinion,
    Quality,
    Region,
    RegionEffect,
    RegionSignal,
    RunState,
)
from boldstream.streaming.messages.visit import Pooled, Visit, VisitRun, VisitStep
from boldstream.streaming.sender import Sender
from boldstream.streaming.sockets import Publisher, Subscriber
from boldstream.streaming.transport.endpoints import DEFAULT_INPUT, DEFAULT_OUTPUT

__all__ = [
    "DEFAULT_INPUT",
    "DEFAULT_OUTPUT",
    "Alert",
    "Client",
    "Connectivity",
    "Event",
    "Feedback",
    "Inbound",
    "Map",
    "MessageError",
    "Notice",
    "Opinion",
    "Outbound",
    "Pooled",
    "Publisher",
    "Quality",
    "Region",
    "RegionEffect",
    "RegionSignal",
    "RunEnd",
    "RunStart",
    "RunState",
    "RunUpdate",
    "Sender",
    "Structural",
    "Subscriber",
    "Visit",
    "VisitRun",
    "VisitStep",
    "Volume",
    "decode",
    "decode_result",
    "encode",
]
