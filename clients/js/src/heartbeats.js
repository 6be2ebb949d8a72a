import { codeOf } from './error.js';
import { endingIn } from './holder.js';
import { onPageWake } from './page.js';
import { Alarm } from './timers.js';

/**
 * @import { Ending } from '../index.js'
 * @import { Call } from './http.js'
 */

/** A heartbeat is early by up to this share of the interval, and never late. */
const JITTER = 0.2;

/**
 * Heartbeats until `signal` aborts or the server tells of an ending. No other failure stops it: an outage is not
 * an ending.
 *
 * @param {(options: Partial<Call>) => Promise<string | null>} heartbeat gives the cause if it was degraded
 * @param {number} intervalMs
 * @param {{ onHealth(degraded: string | null): void, onEnding(ending: Ending): void }} listeners
 * @param {AbortSignal} signal
 */
export function keepAlive(heartbeat, intervalMs, { onHealth, onEnding }, signal) {
  const next = new Alarm();
  const schedule = () => next.set(intervalMs * (1 - JITTER * Math.random()), beat);
  /** @param {unknown} error */
  const failed = (error) => onHealth(codeOf(error));

  async function beat() {
    try {
      const retries = { retryForMs: Infinity, longestBackoffMs: intervalMs, onRetry: failed };
      onHealth(await heartbeat({ ...retries, signal }));
    } catch (error) {
      if (signal.aborted) return;
      const ending = endingIn(error);
      if (ending) return onEnding(ending);
      failed(error);
    }
    if (!signal.aborted) schedule();
  }

  schedule();
  onPageWake(() => next.isSet && next.set(0, beat), signal);
  signal.addEventListener('abort', () => next.clear());
}
