/**
 * Calls the application from a microtask, so that a listener which throws, or calls back into the client, cannot
 * leave the client halfway through a change.
 *
 * @template T
 * @param {((value: T) => void) | undefined} listener
 * @param {T} value
 */
export function notify(listener, value) {
  if (listener) queueMicrotask(() => listener(value));
}
