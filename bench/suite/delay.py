"""A TCP proxy that holds every byte for half a round trip in each direction.

Arguments: its own host and port, the host and port behind it, the round trip in ms.
"""

import asyncio
import sys
from contextlib import suppress


async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float) -> None:
    """Reading goes on while earlier bytes wait, so the link is long but not narrow."""
    clock = asyncio.get_running_loop().time
    under_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(1024)

    async def receive() -> None:
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                await under_way.put((clock() + delay, data))
        await under_way.put((clock() + delay, b""))

    receiving = asyncio.create_task(receive())
    with suppress(OSError):
        while True:
            due, data = await under_way.get()
            await asyncio.sleep(due - clock())
            if not data:
                break
            writer.write(data)
            await writer.drain()
    receiving.cancel()
    writer.close()


async def serve(host: str, port: int, far_host: str, far_port: int, round_trip_ms: int) -> None:
    async def link(near_reader: asyncio.StreamReader, near_writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection(far_host, far_port)
            delay = round_trip_ms / 2000
            await asyncio.gather(carry(near_reader, far_writer, delay), carry(far_reader, near_writer, delay))
        near_writer.close()

    await (await asyncio.start_server(link, host, port, backlog=1024)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1], int(sys.argv[2]), sys.argv[3], int(sys.argv[4]), int(sys.argv[5])))
