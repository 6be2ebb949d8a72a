// The life of the page, where there is one.

export const inPage = () => typeof document !== 'undefined';

/**
 * Calls `listener` when the page goes away. `pagehide` alone cannot tell a reload from a close; `pageswap` comes
 * just before it and can, in the browsers that have it.
 *
 * @param {(reloading: boolean) => void} listener
 * @param {AbortSignal} signal
 */
export function onPageLeave(listener, signal) {
  if (!inPage()) return;
  let reloading = false;
  addEventListener('pageswap', ({ activation }) => (reloading = activation?.navigationType === 'reload'), { signal });
  addEventListener('pagehide', () => listener(reloading), { signal });
}

/**
 * Calls `listener` when the page may have been asleep or offline.
 *
 * @param {() => void} listener
 * @param {AbortSignal} signal
 */
export function onPageWake(listener, signal) {
  if (!inPage()) return;
  addEventListener('online', listener, { signal });
  document.addEventListener('resume', listener, { signal });
  document.addEventListener('visibilitychange', () => document.hidden || listener(), { signal });
}

/**
 * Calls `listener` when the page may be on another network.
 *
 * @param {() => void} listener
 * @param {AbortSignal} signal
 */
export function onPageOnline(listener, signal) {
  if (inPage()) addEventListener('online', listener, { signal });
}

/**
 * Calls `listener` when the page is back from the back-forward cache.
 *
 * @param {() => void} listener
 * @param {AbortSignal} signal
 */
export function onPageReturn(listener, signal) {
  if (inPage()) addEventListener('pageshow', ({ persisted }) => persisted && listener(), { signal });
}
