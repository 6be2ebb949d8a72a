// What the clients share. Each reads one order a line and answers with a line, both in JSON.
// A lost socket, an error message or a delivery that does not arrive ends the process.

import { performance } from 'node:perf_hooks';
import process from 'node:process';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';

import WebSocket from 'ws';

const PATIENCE_MS = 60_000;
export const AT_ONCE = 50;

/** How many deliveries the server still owes. */
export const owed = { count: 0 };

export function fail(problem) {
  process.stderr.write(`${problem}\n`);
  process.exit(1);
}

export function dial(url, name, onMessage) {
  const socket = new WebSocket(url, { perMessageDeflate: false, handshakeTimeout: PATIENCE_MS });
  socket.on('error', (error) => fail(`${name}: ${error.message}`));
  socket.on('close', (code) => fail(`${name} was closed with ${code}`));
  socket.on('message', (data) => onMessage(JSON.parse(data)));
  return socket;
}

/** Awaits `open` for every item, a few at a time. */
export async function openAll(items, open) {
  const waiting = items.values();
  const lane = async () => {
    for (const item of waiting) {
      const watchdog = setTimeout(() => fail('a socket never became ready'), PATIENCE_MS);
      await open(item);
      clearTimeout(watchdog);
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, lane));
}

export async function allDelivered() {
  const deadline = performance.now() + PATIENCE_MS;
  while (owed.count > 0) {
    if (performance.now() > deadline) fail(`${owed.count} deliveries never arrived`);
    await sleep(2);
  }
}

export async function obey(orders) {
  for await (const line of createInterface({ input: process.stdin })) {
    const order = JSON.parse(line);
    process.stdout.write(`${JSON.stringify(await orders[order.name](order))}\n`);
  }
  process.exit(0);
}
