import { HomewardError } from './error.js';
import { PLAYBACK_HEADER } from './http.js';
import { notify } from './notify.js';

/**
 * @import { Holder } from './holder.js'
 * @import { Call } from './http.js'
 */

/** A session's one line of playback tokens. The server takes a second line for a second device. */
export class Playback {
  #token;
  /** @type {Set<(token: string | null) => void>} */
  #listeners = new Set();

  /** @param {string | null} token */
  constructor(token) {
    this.#token = token;
  }

  get token() {
    return this.#token;
  }

  /** @param {(token: string | null) => void} listener */
  listen(listener) {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** @param {string | null} token */
  replace(token) {
    if (token === this.#token) return;
    this.#token = token;
    for (const listener of this.#listeners) notify(listener, token);
  }

  /**
   * Sends a heartbeat that trades the token for the next. `isRefused` says that only a resume will bring one.
   *
   * @param {Holder} holder
   * @param {Partial<Call>} options
   * @returns {Promise<{ degraded: string | null, isRefused: boolean }>}
   */
  async heartbeat(holder, options) {
    /** @type {string | null} */
    let lastPresented = null;
    const playbackToken = () => (lastPresented = this.#token);
    const answer = await holder.heartbeat({ ...options, playbackToken }).catch((error) => {
      if (!refusesToken(error)) throw error;
      return { degraded: null, playbackToken: null, presented: lastPresented };
    });
    const { degraded, playbackToken: next, presented } = answer;
    // If a resume has overtaken this heartbeat, the answer is about a line that was given up.
    if (presented === null || presented !== this.#token) return { degraded, isRefused: false };
    if (next) this.replace(next);
    // An outage renews no expired token, but the home may when it is back.
    return { degraded, isRefused: !next && !degraded };
  }
}

/**
 * Such a heartbeat has still counted.
 *
 * @param {unknown} error
 */
function refusesToken(error) {
  return error instanceof HomewardError && error.code === 'invalid_request' && error.problem.field === PLAYBACK_HEADER;
}
