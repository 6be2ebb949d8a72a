// The playground's made-up account and its devices, which start and heartbeat through the real API.

/** @import { Tone } from './format.js' */

import { asProblem, call, path, post, repeat } from './api.js';
import { whyEnded } from './format.js';

/** Far quicker than the policy asks, so that an ending shows at once. */
const HEARTBEAT_MS = 1000;
const ENDED_SHOWN = 3;

/**
 * @typedef {object} Player
 * @property {string} id
 * @property {string} name
 * @property {string} place The region that is nearest to it.
 * @property {string | null} sessionId
 * @property {boolean} leaving It signs out in the next round.
 * @property {boolean} ended
 * @property {number} beats
 * @property {{label: string, tone: Tone}} state
 * @property {string} detail
 */

/** @typedef {{session_id: string, home_region: string, limit: number}} Started */

const randomName = () => Math.random().toString(36).slice(2, 8);

export class Household {
  owner = `playground-${randomName()}`;
  /** @type {Player[]} Oldest first. */
  players = [];
  /** @type {{home: string, limit: number} | null} Known from the first start. */
  pool = null;
  #token = '';
  #world;
  #hurry;

  /**
   * @param {object} world
   * @param {(place: string) => string} world.resolve The region that geo DNS would name.
   * @param {(text: string, tone: Tone) => void} world.tell
   * @param {() => void} world.changed
   */
  constructor(world) {
    this.#world = world;
    // One after the other, so that the oldest device is also the stalest, and the one to be evicted.
    this.#hurry = repeat(HEARTBEAT_MS, async () => {
      for (const player of this.players.filter(({ ended }) => !ended)) await this.#step(player);
    });
  }

  /**
   * @param {string} name
   * @param {string} place
   */
  add(name, place) {
    const forgotten = this.players.filter(({ ended }) => ended).slice(0, -ENDED_SHOWN);
    this.players = this.players.filter((player) => !forgotten.includes(player));
    const fresh = { sessionId: null, leaving: false, ended: false, beats: 0, detail: '' };
    this.players.push({ ...fresh, id: randomName(), name, place, state: { label: 'starting', tone: 'plain' } });
    this.#hurry();
  }

  /** @param {Player} player */
  signOut(player) {
    player.leaving = true;
    this.#hurry();
  }

  /** @param {Player} player */
  async #step(player) {
    const entry = this.#world.resolve(player.place);
    const api = path`/dev/regions/${entry}/api/sessions`;
    try {
      if (player.leaving) await this.#leave(player, api);
      else if (player.sessionId) await this.#heartbeat(player, api);
      else await this.#start(player, api, entry);
    } catch (error) {
      const problem = asProblem(error);
      const passing = problem.status === 0 || problem.status === 429 || problem.status >= 500;
      if (passing) [player.state, player.detail] = [{ label: 'retrying', tone: 'warn' }, problem.message];
      else this.#end(player, problem.code, problem.status === 410 ? whyEnded(problem) : problem.message, 'bad');
    }
    this.#world.changed();
  }

  /**
   * @param {Player} player
   * @param {string} api
   * @param {string} entry
   */
  async #start(player, api, entry) {
    this.#token ||= await this.#mint();
    const device = { device_id: player.id, device_name: player.name };
    const answer = await call('POST', api, device, { 'homeward-token': this.#token });
    const { session_id: sessionId, home_region: home, limit } = /** @type {Started} */ (answer.body);
    [player.sessionId, this.pool] = [sessionId, { home, limit }];
    play(player, answer.headers);
    this.#world.tell(`${player.name} started through ${entry}. Its home is ${home}.`, 'good');
    this.#hurry();
  }

  async #mint() {
    /** @type {{token: string}} */
    const { token } = await post('/dev/token', { sub: this.owner, plan: 'standard' });
    return token;
  }

  /**
   * @param {Player} player
   * @param {string} api
   */
  async #heartbeat(player, api) {
    const { headers } = await call('POST', `${api}/heartbeat`, { session_id: player.sessionId });
    player.beats += 1;
    play(player, headers);
  }

  /**
   * @param {Player} player
   * @param {string} api
   */
  async #leave(player, api) {
    if (player.sessionId) await call('POST', `${api}/logout`, { session_id: player.sessionId });
    this.#end(player, 'logout', 'It signed out', 'plain');
  }

  /**
   * @param {Player} player
   * @param {string} label
   * @param {string} why
   * @param {Tone} tone
   */
  #end(player, label, why, tone) {
    [player.ended, player.state, player.detail] = [true, { label, tone }, why];
    this.#world.tell(`${player.name} ended as ${label}. ${why}.`, tone);
  }
}

/**
 * @param {Player} player
 * @param {Headers} headers
 */
function play(player, headers) {
  const [entry, server, degraded] = ['region', 'served-by', 'degraded'].map((name) => headers.get(`homeward-${name}`));
  player.state = { label: 'playing', tone: degraded ? 'warn' : 'good' };
  if (degraded) player.detail = `Through ${entry}, unconfirmed: ${degraded}`;
  else player.detail = entry === server ? `Served by ${server}` : `Through ${entry}, served by ${server}`;
}
