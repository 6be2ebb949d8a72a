import { Place } from './place.js';
import { configuredUrls, listedUrls } from './urls.js';

/** The places that a client knows, and the order in which its calls and sockets try them. */
export class Regions {
  #places;
  /** @type {Set<() => void>} */
  #listeners = new Set();

  /** @param {string | readonly string[]} urls */
  constructor(urls) {
    this.configured = configuredUrls(urls);
    this.#places = this.configured.map((url) => new Place(url));
  }

  /** Those that rest come last. */
  get order() {
    return [...this.#places.filter((place) => !place.isResting), ...this.#places.filter((place) => place.isResting)];
  }

  /**
   * The first place in a region that has not been asked. Another name of one that has is the last resort.
   *
   * @param {Place[]} asked
   * @param {boolean} isLastResort whether nothing is on its way
   * @returns {Place | undefined}
   */
  next(asked, isLastResort) {
    const left = this.order.filter((place) => !asked.includes(place));
    const elsewhere = left.find((place) => !asked.some((other) => other.sharesRegionWith(place)));
    return elsewhere ?? (isLastResort ? left[0] : undefined);
  }

  /**
   * Takes a list in place of the last one.
   *
   * @param {unknown[]} listed
   */
  learn(listed) {
    const usable = listedUrls(listed, this.configured);
    const known = new Map(this.#places.map((place) => [place.url, place]));
    this.#places = [...new Set([...this.configured, ...usable.keys()])].map((url) => known.get(url) ?? new Place(url));
    for (const place of this.#places) place.listedFor = usable.get(place.url);
  }

  /**
   * Puts a region to rest, under all its names.
   *
   * @param {Place} failed
   */
  rest(failed) {
    failed.rest();
    for (const place of this.#places) if (place.sharesRegionWith(failed)) place.rest();
  }

  /**
   * Calls `listener` when a call has had its answer, after it had to ask more than one place.
   *
   * @param {() => void} listener
   * @returns {() => void} stops this
   */
  onDetour(listener) {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  reportDetour() {
    for (const listener of this.#listeners) listener();
  }
}
