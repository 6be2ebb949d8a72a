const RETURN_AFTER_MS = 60_000;

/** Which URL to use: the first, until it fails. A minute after leaving it, the first gets another chance. */
export class Regions {
  #urls;
  #index = 0;
  #movedAt = 0;

  /** @param {string | readonly string[]} urls */
  constructor(urls) {
    this.#urls = [urls ?? []].flat().map(baseUrl);
    if (this.#urls.length === 0) throw new TypeError('urls must name at least one region');
  }

  get count() {
    return this.#urls.length;
  }

  /** The URL in use. */
  get current() {
    return this.#urls[this.#index];
  }

  /** The URL with which a new call begins. */
  choose() {
    if (performance.now() - this.#movedAt > RETURN_AFTER_MS) this.#index = 0;
    return this.current;
  }

  /**
   * Moves on from `url`, unless a concurrent call has done so already.
   *
   * @param {string} url
   */
  leave(url) {
    if (url !== this.current) return;
    this.#index = (this.#index + 1) % this.count;
    this.#movedAt = performance.now();
  }

  /** The same URLs at the same position, to move by themselves from here on. */
  fork() {
    const forked = new Regions(this.#urls);
    forked.#index = this.#index;
    forked.#movedAt = this.#movedAt;
    return forked;
  }
}

/** @param {string} text absolute, or relative to the page */
function baseUrl(text) {
  const url = new URL(text, globalThis.location?.href);
  if (!/^https?:$/.test(url.protocol)) throw new TypeError(`${text} is not an http or https URL`);
  return url.origin + url.pathname.replace(/\/+$/, '');
}
