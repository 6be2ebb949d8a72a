"""Asks one name server for a name's address, which the standard library cannot do."""

import secrets
import socket
import struct

RECURSION_DESIRED, TYPE_A, CLASS_IN = 0x100, 1, 1


def look_up(server: tuple[str, int], name: str) -> str:
    labels = b"".join(bytes([len(label)]) + label for label in name.encode().split(b"."))
    question = labels + struct.pack("!BHH", 0, TYPE_A, CLASS_IN)
    query = secrets.token_bytes(2) + struct.pack("!5H", RECURSION_DESIRED, 1, 0, 0, 0) + question
    with socket.socket(type=socket.SOCK_DGRAM) as channel:
        channel.settimeout(5)
        channel.connect(server)
        channel.send(query)
        reply = channel.recv(512)
    # The first record follows the question, and its name is a pointer of two bytes.
    record = reply[len(query) :][:16]
    if len(record) < 16 or record[2:4] != TYPE_A.to_bytes(2):
        raise socket.gaierror(socket.EAI_NONAME, f"{name} has no address")
    return socket.inet_ntoa(record[12:])
