// Timers that keep time in a background tab, where a page's own may run only once a minute.

/** A longer delay overflows `setTimeout`, which then fires at once. */
const LONGEST_MS = 2 ** 31 - 1;
/** `[id, ms]` sets a timer, and `[id]` forgets it. */
const WORKER_SOURCE = `
  const timers = new Map();
  onmessage = ({ data: [id, ms] }) => {
    clearTimeout(timers.get(id));
    if (ms === undefined) timers.delete(id);
    else timers.set(id, setTimeout(() => postMessage(id), ms));
  };`;

/** @type {Map<number, () => void>} */
const pending = new Map();
let lastId = 0;
/** @type {Worker | null | undefined} */
let worker;

function startWorker() {
  if (typeof document === 'undefined') return null;
  try {
    const started = new Worker(URL.createObjectURL(new Blob([WORKER_SOURCE], { type: 'text/javascript' })));
    started.onmessage = ({ data: id }) => pending.get(id)?.();
    return started;
  } catch {
    return null;
  }
}

/**
 * Calls `callback` after `ms`, and returns a function that cancels it. A worker, whose timers are not throttled,
 * races the page's timer, so one that a Content Security Policy has blocked costs nothing but its punctuality.
 *
 * @param {number} ms
 * @param {() => void} callback
 */
export function after(ms, callback) {
  const id = ++lastId;
  const delay = Math.min(ms, LONGEST_MS);
  const timer = setTimeout(fire, delay);
  function cancel() {
    if (pending.delete(id)) worker?.postMessage([id]);
    clearTimeout(timer);
  }
  function fire() {
    cancel();
    callback();
  }
  if (worker === undefined) worker = startWorker();
  pending.set(id, fire);
  worker?.postMessage([id, delay]);
  return cancel;
}

/**
 * @param {number} ms
 * @param {AbortSignal} [signal] cuts the sleep short, without an error
 * @returns {Promise<void>}
 */
export function sleep(ms, signal) {
  return new Promise((resolve) => {
    const cancel = after(signal?.aborted ? 0 : ms, wake);
    function wake() {
      cancel();
      signal?.removeEventListener('abort', wake);
      resolve();
    }
    signal?.addEventListener('abort', wake);
  });
}

/** A timer that is set at most once: setting it again forgets the earlier time. */
export class Alarm {
  /** @type {(() => void) | undefined} */
  #cancel;

  get isSet() {
    return this.#cancel !== undefined;
  }

  /**
   * @param {number} ms
   * @param {() => void} callback
   */
  set(ms, callback) {
    this.clear();
    this.#cancel = after(ms, () => {
      this.#cancel = undefined;
      callback();
    });
  }

  clear() {
    this.#cancel?.();
    this.#cancel = undefined;
  }
}
