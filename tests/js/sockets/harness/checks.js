// Small aids to assertions.

import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';

import { until } from '../../support/wait.js';

/** How long a wait may take where the product promises no bound. */
export const PATIENCE = 15_000;

/** Waits until `read` gives `expected`, and fails with the difference from what it gave last. */
export async function eventually(read, expected, ms = PATIENCE) {
  let last;
  const arrived = async () => {
    last = await Promise.resolve().then(read).catch(String);
    return isDeepStrictEqual(last, expected);
  };
  await until(arrived, 'the expected state', ms).catch((late) => {
    assert.deepEqual(last, expected);
    throw late;
  });
}

export const range = (length) => Array.from({ length }, (_, index) => index);

let names = 0;

/** A name that no other test of this file has, so that tests can share a deployment. */
export const unique = (prefix) => `${prefix}-${String(++names).padStart(4, '0')}`;

/** Returns a function that picks from a list, the same way for the same seed. */
export function seeded(seed) {
  let state = seed;
  return (choices) => {
    state = (state * 48_271) % 0x7fff_ffff;
    return choices[state % choices.length];
  };
}

/** Returns a function that gives what is left of `ms` from now, for waits that share one promised bound. */
export function within(ms) {
  const deadline = Date.now() + ms;
  return () => Math.max(0, deadline - Date.now());
}
