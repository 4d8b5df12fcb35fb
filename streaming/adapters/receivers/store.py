"""A DICOM storage node: C-STORE and C-ECHO, under any AE title."""

import logging
import threading

from pynetdicom import AE, ALL_TRANSFER_SYNTAXES, AllStoragePresentationContexts, _config, evt
from pynetdicom.events import Event

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.formats import dicom
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.receivers.base import Hosts, Receiver, cannot_listen

_VERIFICATION = "1.2.840.10008.1.1"
_SIEMENS_NON_IMAGE = "1.3.12.2.1107.5.9.1"
_STORED, _NOT_UNDERSTOOD = 0x0000, 0xC000

# Its log can quote what it receives.
logging.getLogger("pynetdicom").propagate = False
_config.LOG_HANDLER_LEVEL = "none"


class StoreReceiver(Receiver):
    def __init__(self, host: str, port: int, hosts: Hosts, feed: Feed, options: Options) -> None:
        super().__init__(hosts, feed, options)
        self._node = node = AE("BOLDSTREAM")
        node.network_timeout = 600  # a scanner keeps its association between volumes
        node.maximum_pdu_size = 2**20
        # Take every kind, since a refusal can stall the scanner's queue of exports.
        kinds = [str(each.abstract_syntax) for each in AllStoragePresentationContexts]
        for kind in (*kinds, _SIEMENS_NON_IMAGE, _VERIFICATION):
            node.add_supported_context(kind, _by_preference())
        try:
            server = node.start_server(
                (host, port), block=False, evt_handlers=[(evt.EVT_C_STORE, self._store)]
            )
        except OSError as error:
            raise cannot_listen(host, port, error.strerror) from None
        assert server
        self.port = int(server.server_address[1])
        server.verify_request = lambda _, client: self._admits(client[0])  # type: ignore[method-assign,assignment]

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(0.1):
            self._deliver()

    def close(self) -> None:
        self._node.shutdown()

    def _store(self, event: Event) -> int:
        # Checked again, for a connection that came in the moment before the check above was set.
        if not self._admits(event.assoc.requestor.address):
            return _NOT_UNDERSTOOD
        try:
            self._deliver(dicom.read(event.encoded_dataset()))
        except Exception as error:
            reason = error if isinstance(error, InputError) else "its header is not understood"
            self._feed.warn(f"An image that came by DICOM was not sent on: {reason}.")
            return _NOT_UNDERSTOOD
        return _STORED


def _by_preference() -> list[str]:
    """Put explicit VR first, because it keeps the types of private tags."""
    return sorted(ALL_TRANSFER_SYNTAXES, key=lambda syntax: syntax != "1.2.840.10008.1.2.1")
