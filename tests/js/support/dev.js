// Runs `homeward dev` for a test.

import { spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const START_MS = 90_000;

export const BIN = resolve(
  process.env.HOMEWARD_BIN ?? fileURLToPath(new URL('../../../target/debug/homeward', import.meta.url)),
);

/** A loopback address of its own, so that runs never share ports. */
export function randomHost() {
  return `127.${randomInt(1, 255)}.${randomInt(256)}.${randomInt(1, 255)}`;
}

/**
 * Starts three regions. Returns what `homeward dev --json` prints (`config`, `console`, `admin_token`, `token`,
 * `regions`), with `host`, `dir` and `stop()`.
 *
 * @param {{ args?: string[], env?: Record<string, string> }} [options]
 */
export async function startDev({ args = [], env = {} } = {}) {
  const host = randomHost();
  const dir = await mkdtemp(join(tmpdir(), 'homeward-'));
  const child = spawn(BIN, ['dev', '--json', '--host', host, '--dir', dir, ...args], {
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  let complaints = '';
  child.stderr.on('data', (text) => (complaints += text));
  child.on('error', (error) => (complaints += `${error.message}; build it, or set HOMEWARD_BIN`));
  const closed = new Promise((done) => child.once('close', done));

  const terminate = () => child.kill();
  process.once('exit', terminate);
  async function stop() {
    process.off('exit', terminate);
    terminate();
    await closed;
    await rm(dir, { recursive: true, force: true });
  }

  const deadline = setTimeout(terminate, START_MS);
  try {
    const line = await new Promise((printed, failed) => {
      createInterface({ input: child.stdout }).once('line', printed);
      closed.then(() => failed(new Error(`homeward dev did not start: ${complaints}`)));
    });
    return { ...JSON.parse(line), host, dir, stop };
  } catch (error) {
    await stop();
    throw error;
  } finally {
    clearTimeout(deadline);
  }
}
