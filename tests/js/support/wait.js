import { setTimeout as sleep } from 'node:timers/promises';

const POLL_MS = 25;

/**
 * Waits until `check` gives something truthy, and returns it. A check that throws is tried again.
 *
 * @template T
 * @param {() => T | Promise<T>} check
 * @param {string} what completes "timed out waiting for …"
 * @returns {Promise<NonNullable<T>>}
 */
export async function until(check, what = String(check), ms = 20_000) {
  const deadline = performance.now() + ms;
  for (;;) {
    let cause;
    try {
      const found = await check();
      if (found) return found;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) throw new Error(`timed out after ${ms} ms waiting for ${what}`, { cause });
    await sleep(POLL_MS);
  }
}
