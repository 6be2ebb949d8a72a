// How long to wait before trying again.

const FIRST_MS = 250;
const LONGEST_MS = 10_000;

/**
 * Full jitter: anywhere between zero and a ceiling that doubles, so that clients which failed together do not
 * come back together.
 *
 * @param {number} failures in a row, from 1
 */
export function backoff(failures, longestMs = LONGEST_MS) {
  return Math.random() * Math.min(FIRST_MS * 2 ** (failures - 1), longestMs, LONGEST_MS);
}

/**
 * Reads `Retry-After`, which is seconds from Homeward and may be a date from a proxy.
 *
 * @param {string | null} header
 */
export function retryAfterMs(header) {
  if (!header) return undefined;
  const ms = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return Number.isNaN(ms) ? undefined : Math.max(ms, 0);
}
