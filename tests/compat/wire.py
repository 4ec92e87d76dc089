"""Writes requests to a connection in pieces while reading what comes back."""

import select
import socket
import time

REPLY_SECONDS = 10
MARK = b"mg mark:absent Oend-of-pipeline\r\n"
MARK_REPLY = b"EN Oend-of-pipeline\r\n"
CLOSED = b"<closed>"
TIMED_OUT = b"<timed out>"


def exchange(connection: socket.socket, pieces: list[bytes], *, half_close: bool = False) -> bytes:
    """Every reply to `pieces`, followed by CLOSED or TIMED_OUT if that is how they ended.

    Their end is found by closing our side, or else by sending MARK after them.
    """
    unsent = [memoryview(piece) for piece in [*pieces[:-1], pieces[-1] + (b"" if half_close else MARK)] if piece]
    received = bytearray()
    deadline = time.monotonic() + REPLY_SECONDS
    connection.setblocking(False)
    while not received.endswith(MARK_REPLY):
        left = deadline - time.monotonic()
        if left <= 0:
            return bytes(received) + TIMED_OUT
        readable, writable, _ = select.select([connection], [connection] if unsent else [], [], left)
        if readable:
            try:
                data = connection.recv(1 << 18)
            except ConnectionResetError:
                data = b""
            if not data:
                return bytes(received) + CLOSED
            received += data
        if writable:
            try:
                _write(connection, unsent, half_close)
            except OSError:
                # The server has closed; what it said before that is still to be read.
                unsent.clear()
    return bytes(received.removesuffix(MARK_REPLY))


def _write(connection: socket.socket, unsent: list[memoryview], half_close: bool) -> None:
    unsent[0] = unsent[0][connection.send(unsent[0]) :]
    if unsent[0]:
        return
    del unsent[0]
    if unsent:
        # Gives the server a chance to read this piece by itself.
        time.sleep(0.0001)
    elif half_close:
        connection.shutdown(socket.SHUT_WR)
