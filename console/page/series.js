// Turns the regions' answers into rates, and keeps the last minutes of them for the charts.

/** @import { Region } from './types.js' */

export const WINDOW_MS = 5 * 60_000;
/** Rates are averaged over this long, so that a quiet link does not flicker. */
const AVERAGE_MS = 5000;

/**
 * One region at one time. Null is unknown, which is not zero.
 * @typedef {object} Sample
 * @property {number} at
 * @property {Region} region
 * @property {number | null} held The sessions of all the homes that it serves.
 * @property {number | null} requests Per second.
 * @property {Record<string, number>} forwards Per second, to each peer.
 */

/**
 * @param {(number | null)[]} values
 * @returns {number | null} The sum of the known values, if there are any.
 */
export function sum(values) {
  const known = values.filter((value) => value !== null);
  return known.length > 0 ? known.reduce((total, value) => total + value) : null;
}

/**
 * @param {Region} server
 * @param {Region[]} regions
 */
export const homesOf = (server, regions) => regions.filter((home) => home.served_by === server.name);

export class Series {
  /** @type {Map<string, Sample[]>} */
  #samples = new Map();

  /**
   * @param {Region[]} regions
   * @param {number} at In milliseconds.
   */
  add(regions, at) {
    for (const region of regions) {
      const earlier = this.of(region.name).filter((sample) => sample.at > at - WINDOW_MS);
      const homes = homesOf(region, regions);
      const held = homes.length === 0 && region.reachable ? 0 : sum(homes.map((home) => home.sessions));
      this.#samples.set(region.name, [...earlier, { at, region, held, ...rates(region, at, earlier) }]);
    }
  }

  /** @param {string} name */
  of(name) {
    return this.#samples.get(name) ?? [];
  }

  /** @param {string} name */
  latest(name) {
    return this.of(name).at(-1);
  }
}

/**
 * Counts belong to the node that answered, so only two answers of one node can be compared.
 * @param {Region} region
 * @param {number} at
 * @param {Sample[]} earlier
 */
function rates(region, at, earlier) {
  const own = earlier.filter((sample) => region.node !== null && sample.region.node === region.node && sample.at < at);
  const base = own.find((sample) => sample.at >= at - AVERAGE_MS) ?? own.at(-1);
  if (!base || base.region.requests > region.requests) return { requests: null, forwards: {} };
  const seconds = (at - base.at) / 1000;
  const forwards = Object.entries(region.forwards).map(
    ([peer, total]) => /** @type {const} */ ([peer, (total - (base.region.forwards[peer] ?? 0)) / seconds]),
  );
  return { requests: (region.requests - base.region.requests) / seconds, forwards: Object.fromEntries(forwards) };
}
