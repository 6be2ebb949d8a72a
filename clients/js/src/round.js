// One pass of a call through the regions.

import { Alarm } from './timers.js';

/**
 * @import { Outcome } from './exchange.js'
 * @import { Place } from './place.js'
 * @import { Regions } from './regions.js'
 */

/**
 * Asks one place after another, as each fails or stays silent. Gives the first outcome that is accepted or refused,
 * or else the failure that allows the earliest retry.
 *
 * @template {Outcome} T
 * @param {Regions} regions
 * @param {(place: Place, request: AbortController) => Promise<T>} send never rejects
 * @param {number} timeoutMs
 * @param {AbortSignal} [signal]
 * @returns {Promise<T>}
 */
export async function round(regions, send, timeoutMs, signal) {
  /** @type {Place[]} */
  const asked = [];
  /** @type {Map<Place, { request: AbortController, done: Promise<{ place: Place, outcome: T, ms: number }> }>} */
  const silent = new Map();
  /** @type {T | undefined} */
  let failure;
  const patience = new Alarm();
  let interrupt = () => {};
  const onAbort = () => interrupt();
  signal?.addEventListener('abort', onAbort);

  /** @param {Place} place */
  function ask(place) {
    const [request, sentAt] = [new AbortController(), performance.now()];
    const done = send(place, request).then((outcome) => ({ place, outcome, ms: performance.now() - sentAt }));
    asked.push(place);
    silent.set(place, { request, done });
    patience.set(place.waitMs(timeoutMs), () => interrupt());
  }

  try {
    for (;;) {
      signal?.throwIfAborted();
      /** @type {Promise<void>} */
      const interrupted = new Promise((resolve) => (interrupt = resolve));
      const next = regions.next(asked, silent.size === 0);
      if (next) ask(next);
      if (failure && silent.size === 0) return failure;

      const arrival = await Promise.race([interrupted, ...[...silent.values()].map(({ done }) => done)]);
      if (!arrival) continue;
      const { place, outcome, ms } = arrival;
      silent.delete(place);
      place.sawHeader(outcome.region);
      if (isFinal(outcome)) {
        for (const earlier of asked.slice(0, asked.indexOf(place))) if (silent.has(earlier)) regions.rest(earlier);
        place.wake();
        if (!outcome.headers.has('Homeward-Held')) place.took(ms);
        if (asked.length > 1) regions.reportDetour();
        return outcome;
      }
      if (outcome.verdict === 'failed') regions.rest(place);
      if (!failure || retryAfter(outcome) <= retryAfter(failure)) failure = outcome;
    }
  } finally {
    patience.clear();
    signal?.removeEventListener('abort', onAbort);
    for (const { request } of silent.values()) request.abort();
  }
}

/** @param {Outcome} outcome */
export function isFinal({ verdict }) {
  return verdict === 'accepted' || verdict === 'refused';
}

/** @param {Outcome} outcome */
function retryAfter({ error }) {
  return error?.retryAfterMs ?? Infinity;
}
