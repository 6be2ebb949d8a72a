// A kill loses what the mirror lacks, so a test waits for the mirror before it kills a region.

import { until } from './wait.js';

/**
 * Returns once the mirror has all that a pool's sessions have done so far.
 *
 * A logout reaches the mirror through the outbox, in order, so its ending there vouches for all before it. A
 * revocation would not: it is written ahead of the outbox.
 *
 * @param {string} url the public address of a node
 * @param {{ session_id: string, handle: string }} marker a new session of the pool, which this logs out
 * @param {() => Promise<{ endings: { handle: string }[] }>} readEndings asks `/admin/pools/POLICY/OWNER/endings`
 */
export async function waitForMirror(url, marker, readEndings) {
  const headers = { 'Homeward-Session': marker.session_id };
  await fetch(`${url}/sessions/current`, { method: 'DELETE', headers });
  const isThere = async () => (await readEndings()).endings.some(({ handle }) => handle === marker.handle);
  await until(isThere, 'the mirror to have the pool');
}
