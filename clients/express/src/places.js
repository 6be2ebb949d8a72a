// The URLs at which Homeward may be asked: their order, where each leads, how fast it is, and whether it rests.

const MAX_LISTED = 32;
const MIN_WAIT_MS = 1000;
const MIN_REST_MS = 5000;
const MAX_REST_MS = 15_000;

class Place {
  /** @type {string | undefined} */
  listedFor;
  /** @type {string | undefined} */
  answeredAs;
  /** @type {number | null} When a probe is due. The rest goes on until something has answered. */
  probeAt = null;
  /** @type {number | undefined} */
  #usualMs;

  /** @param {string} url */
  constructor(url) {
    this.url = url;
  }

  get region() {
    return this.answeredAs ?? this.listedFor;
  }

  get rests() {
    return this.probeAt !== null;
  }

  /** @param {Place} other */
  sharesRegionWith(other) {
    return other === this || (this.region !== undefined && this.region === other.region);
  }

  /** @param {number} ms how long an answer took */
  time(ms) {
    this.#usualMs = this.#usualMs === undefined ? ms : this.#usualMs + (ms - this.#usualMs) / 8;
  }

  /**
   * How long it may be silent before the next is asked as well.
   * @param {number} timeout
   */
  wait(timeout) {
    return Math.min(Math.max(4 * (this.#usualMs ?? 0), MIN_WAIT_MS), timeout / 2);
  }

  /** For a random time, so that clients do not return together. */
  rest() {
    this.probeAt = performance.now() + MIN_REST_MS + Math.random() * (MAX_REST_MS - MIN_REST_MS);
  }

  wake() {
    this.probeAt = null;
  }
}

class Places {
  #configured;

  /** @param {string[]} urls */
  constructor(urls) {
    this.#configured = [...new Set(urls)].map((url) => new Place(url));
    this.all = this.#configured;
  }

  /** @param {(place: Place) => boolean} suits */
  first(suits) {
    return this.all.find((place) => !place.rests && suits(place)) ?? this.all.find(suits);
  }

  /** @param {Place} failed */
  restRegionOf(failed) {
    for (const place of this.all) {
      if (place.sharesRegionWith(failed)) place.rest();
    }
  }

  /**
   * Replaces the listed URLs, and keeps what is known of those that stay.
   * @param {any[]} regions as `GET /regions` gives them
   */
  learn(regions) {
    const needsHttps = this.#configured.some(({ url }) => isHttps(url));
    const usable = regions.filter((region) => isAddress(region?.url) && (isHttps(region.url) || !needsHttps));
    const places = new Map(this.#configured.map((place) => [place.url, place]));
    for (const region of usable.slice(0, MAX_LISTED)) {
      const url = baseOf(region.url);
      const place = this.all.find((known) => known.url === url) ?? new Place(url);
      place.listedFor = typeof region.name === 'string' ? region.name : undefined;
      places.set(url, place);
    }
    this.all = [...places.values()];
  }
}

/** @param {unknown} url */
const isAddress = (url) => typeof url === 'string' && /^https?:\/\/[^?#@]+$/i.test(url) && URL.canParse(url);

/** @param {string} url */
const isHttps = (url) => /^https:/i.test(url);

/** @param {string} url */
const baseOf = (url) => new URL(url).href.replace(/\/+$/, '');

module.exports = { Place, Places, baseOf, isAddress };
