const SHORTEST_WAIT_MS = 1_000;
const SHORTEST_REST_MS = 5_000;
const LONGEST_REST_MS = 15_000;

/** One base URL, and what the client has seen of it. */
export class Place {
  /** @type {number | undefined} */
  #usualMs;
  /** @type {number | undefined} */
  #probeAt;
  #hasShownHeader = false;
  /** @type {string | undefined} the region that its last answer named */
  named;
  /** @type {string | undefined} the region that it is listed for */
  listedFor;

  /** @param {string} url */
  constructor(url) {
    this.url = url;
  }

  /** Time alone ends no rest: that takes an answer. */
  get isResting() {
    return this.#probeAt !== undefined;
  }

  get isDueForProbe() {
    return performance.now() >= (this.#probeAt ?? Infinity);
  }

  get region() {
    return this.named ?? this.listedFor;
  }

  /** A proxy may hide `Homeward-Region`, and still pass on the region in a socket's greeting. */
  get needsHeader() {
    return this.#hasShownHeader || this.listedFor !== undefined;
  }

  /** @param {string | null | undefined} region an answer's `Homeward-Region` */
  sawHeader(region) {
    if (!region) return;
    this.named = region;
    this.#hasShownHeader = true;
  }

  /** @param {Place} other */
  sharesRegionWith(other) {
    return other === this || (this.region !== undefined && this.region === other.region);
  }

  /**
   * How long it may be silent before the next is asked.
   *
   * @param {number} timeoutMs
   */
  waitMs(timeoutMs) {
    return Math.min(Math.max(4 * (this.#usualMs ?? 0), SHORTEST_WAIT_MS), timeoutMs / 2);
  }

  /** @param {number} ms the time that an answer took */
  took(ms) {
    this.#usualMs = this.#usualMs === undefined ? ms : this.#usualMs + (ms - this.#usualMs) / 8;
  }

  rest() {
    this.#probeAt = performance.now() + SHORTEST_REST_MS + Math.random() * (LONGEST_REST_MS - SHORTEST_REST_MS);
  }

  wake() {
    this.#probeAt = undefined;
  }
}
