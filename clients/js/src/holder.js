import { HomewardError, hasCode } from './error.js';

/**
 * @import { Ending, EndingCode } from '../index.js'
 * @import { Call, Http } from './http.js'
 */

const LOGOUT = '/sessions/logout';

/** The calls that a session ID allows. The JWT goes along only once the policy has asked for it. */
export class Holder {
  #http;
  #id;
  /** @type {boolean | undefined} */
  #needsToken;

  /**
   * @param {Http} http
   * @param {string} id
   */
  constructor(http, id) {
    this.#http = http;
    this.#id = id;
  }

  get id() {
    return this.#id;
  }

  /** @param {string} id */
  withId(id) {
    return new Holder(this.#http, id);
  }

  /** @param {Partial<Call>} options */
  heartbeat(options) {
    return this.#call({ method: 'POST', path: '/sessions/heartbeat', body: { session_id: this.#id }, ...options });
  }

  /** @param {Call} call with a path below the session's own */
  current(call) {
    return this.#call({ ...call, path: `/sessions/current${call.path}`, sessionId: this.#id });
  }

  /** @param {AbortSignal} [signal] */
  async logout(signal) {
    try {
      await this.#call({ method: 'POST', path: LOGOUT, body: { session_id: this.#id }, signal });
    } catch (error) {
      if (!endingIn(error)) throw error;
    }
  }

  /** Before the first heartbeat it is not known which form the policy takes, so both are sent. */
  logoutByBeacon() {
    const forms = this.#needsToken === undefined ? [false, true] : [this.#needsToken];
    for (const withToken of forms) this.#http.beacon(LOGOUT, { session_id: this.#id }, withToken);
  }

  /** @param {Call} call */
  async #call(call) {
    if (!this.#needsToken) {
      try {
        const answer = await this.#http.call(call);
        this.#needsToken = false;
        return answer;
      } catch (error) {
        if (!hasCode(error, 'unauthorized')) throw error;
        this.#needsToken = true;
      }
    }
    return this.#http.call({ ...call, withToken: true });
  }
}

/**
 * The ending that an error tells of, if it does.
 *
 * @param {unknown} error
 * @returns {Ending | undefined}
 */
export function endingIn(error) {
  if (!(error instanceof HomewardError) || error.code === 'bad_answer') return undefined;
  if (error.status !== 410 && error.code !== 'unknown_session') return undefined;
  const { by = null, rule } = error.problem;
  return { code: /** @type {EndingCode} */ (error.code), by, ...(rule && { rule }), via: 'http' };
}
