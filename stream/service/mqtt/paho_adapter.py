"""Adapts aiomqtt and paho to acknowledge by hand. Only this file uses their private names.

As it comes, aiomqtt acknowledges a message on receipt, so a crash loses whatever was not yet
stored. It also costs five system calls a message, and after each of them the event loop has to
win the interpreter lock back from a busy worker. Here a burst costs one read, and one write.
"""

import asyncio
import math
import socket
import ssl
import struct
from collections.abc import Callable, Iterable
from typing import Any

import aiomqtt
import paho.mqtt.client as paho

from fieldcast.stream.service.out_of_memory import end_if_out_of_memory

_READ_BYTES = 256 * 1024
_PUBLISH, _DUP, _QOS_2, _QOS_1, _RETAIN = 0x30, 0x08, 0x04, 0x02, 0x01
_KEPT_BYTES = 200
"""How much of an oversized payload is kept, to be quoted in its rejection."""

OnMessage = Callable[[bytes, bytes, bool, int, bool, int], None]
"""Given the topic, the payload, retained, the packet id (0 with QoS 0), resent, and the payload's
length if it was oversized, or else 0."""


class _BufferedSocket:
    """A socket that serves paho's reads, most of them one byte long, from one large read."""

    def __init__(self, raw: socket.socket) -> None:
        # Without this, a small packet waits 40 ms for the acknowledgement of the one before.
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._raw = raw
        self._buffer = b""
        self._at = 0
        self.send, self.close = raw.send, raw.close
        self.fileno, self.setblocking = raw.fileno, raw.setblocking

    def recv(self, size: int) -> bytes:
        if self._at == len(self._buffer):
            self._buffer, self._at = self._raw.recv(_READ_BYTES), 0
        data = self._buffer[self._at : self._at + size]
        self._at += len(data)
        return data

    def read_messages(self, on_message: OnMessage) -> None:
        """Consume the short, whole PUBLISH packets that come next (MQTT 3.1.1, section 3.3).

        paho takes ten times as long over each. It is left all other packets.
        """
        data = self._buffer
        while (at := self._at) + 3 <= len(data):
            flags, low, high = data[at : at + 3]
            start, size = (at + 2, low) if low < 128 else (at + 3, low - 128 + (high << 7))
            end = start + size
            is_publish = flags & ~(_DUP | _QOS_1 | _RETAIN) == _PUBLISH
            if not is_publish or min(low, high) >= 128 or end > len(data):
                return
            self._at = end
            topic_end = start + 2 + int.from_bytes(data[start : start + 2])
            body = topic_end + (2 if flags & _QOS_1 else 0)
            topic, packet = data[start + 2 : topic_end], int.from_bytes(data[topic_end:body])
            on_message(topic, data[body:end], bool(flags & _RETAIN), packet, bool(flags & _DUP), 0)

    def pending(self) -> int:
        """Bytes that can be read although the socket will not signal it."""
        held = len(self._buffer) - self._at
        return held or (self._raw.pending() if isinstance(self._raw, ssl.SSLSocket) else 0)


class ManualClient(aiomqtt.Client):
    """A client for one connection, which acknowledges only when told to, and queues nothing.

    Of a payload longer than `most_bytes` it keeps only the start, and drops the rest as it comes.
    """

    def __init__(
        self,
        on_message: OnMessage,
        on_confirmed: Callable[[int], None],
        most_bytes: float = math.inf,
        **options: Any,
    ) -> None:
        super().__init__(max_inflight_messages=0, **options)
        client = self._client
        client.manual_ack_set(True)
        client.disable_logger()
        client.on_message = self._on_paho_message
        self._deliver = on_message
        self._most_bytes = most_bytes
        self._paho_receive = client._sock_recv
        client._sock_recv = self._receive  # type: ignore[method-assign]
        client.on_publish = lambda _client, _data, packet, _code, _more: on_confirmed(packet)
        create: Callable[[], Any] = client._create_socket
        client._create_socket = lambda: _BufferedSocket(create())  # type: ignore[method-assign]
        self.session_present = False

    @property
    def lost(self) -> asyncio.Future[None]:
        """Done once the connection has ended."""
        return self._disconnected

    def send(self, topic: str, payload: bytes, retain: bool) -> int:
        """Start a QoS 1 publication, and give its packet id."""
        return self._client.publish(topic, payload, 1, retain).mid

    def acknowledge(self, packets: Iterable[int]) -> None:
        """Send the PUBACKs in one write; paho's own `ack` makes one write for each."""
        data = b"".join([struct.pack("!BBH", paho.PUBACK, 2, packet) for packet in packets])
        if data and self._client.socket():
            self._client._packet_queue(paho.PUBACK, data, 0, 1)

    def pause(self) -> None:
        """Stop reading the socket, which in the end stops the broker from sending."""
        if sock := self._client.socket():
            self._loop.remove_reader(sock.fileno())

    def resume(self) -> None:
        """Read the socket, and do so in our own way from now on."""
        if sock := self._client.socket():
            self._loop.add_reader(sock.fileno(), self._read)

    def abandon(self) -> None:
        """Close the socket without a DISCONNECT, so that the broker publishes the last will."""
        self._client._sock_close()
        for future in (self._connected, self._disconnected):
            if not future.done():
                future.set_result(None)
            elif not future.cancelled():
                # Asked for, or asyncio would log it as never retrieved.
                end_if_out_of_memory(future.exception())

    def _on_connect(self, client: paho.Client, userdata: Any, flags: Any, *more: Any) -> None:
        self.session_present = bool(flags.session_present)
        super()._on_connect(client, userdata, flags, *more)

    def _on_disconnect(self, *arguments: Any) -> None:
        # aiomqtt would sit out its timeout, and then blame that.
        if not self._connected.done():
            hint = "it hung up before answering: check whether it wants TLS or a certificate"
            self._connected.set_exception(aiomqtt.MqttError(hint))
        else:
            super()._on_disconnect(*arguments)

    def _on_socket_register_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        # aiomqtt first asks whether the socket can be written to, which it nearly always can,
        # and asks a turn of the loop later, when the socket may have been closed.
        def is_open() -> bool:
            return client.socket() is sock

        def write() -> None:
            if is_open():
                client.loop_write()
            if is_open() and client.want_write():
                self._loop.add_writer(sock.fileno(), client.loop_write)

        # Only CONNECT is sent from another thread.
        (self._loop.call_soon if self._connected.done() else self._loop.call_soon_threadsafe)(write)

    def _receive(self, bufsize: int) -> bytes:
        """Read for paho, which gathers a whole packet before it looks at any of it."""
        if bufsize > 1 and self._oversized_bytes():
            del self._client._in_packet["packet"][self._payload_start() + _KEPT_BYTES :]
        return self._paho_receive(bufsize)

    def _payload_start(self) -> int:
        """In the PUBLISH that paho is reading, it follows the topic and any packet id."""
        packet = self._client._in_packet
        has_id = packet["command"] & (_QOS_1 | _QOS_2)
        return 2 + int.from_bytes(packet["packet"][:2]) + (2 if has_id else 0)

    def _oversized_bytes(self) -> int:
        """The length of the payload that paho is reading, if that is past the limit, or else 0."""
        packet = self._client._in_packet
        if packet["command"] & 0xF0 != _PUBLISH or len(packet["packet"]) < 2:
            return 0
        size = packet["remaining_length"] - self._payload_start()
        return size if size > self._most_bytes else 0

    def _on_paho_message(self, _client: paho.Client, _data: Any, it: paho.MQTTMessage) -> None:
        oversized, packet = self._oversized_bytes(), it.mid if it.qos else 0
        payload = bytes(it.payload[:_KEPT_BYTES] if oversized else it.payload)
        self._deliver(it._topic, payload, bool(it.retain), packet, bool(it.dup), oversized)

    def _read(self) -> None:
        self._client.loop_read()
        while isinstance(sock := self._client.socket(), _BufferedSocket) and sock.pending():
            if not self._client._in_packet["command"]:  # paho is not in the middle of a packet.
                sock.read_messages(self._deliver)
            if sock.pending():
                self._client.loop_read()
