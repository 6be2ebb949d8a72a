/** @import { Options } from '../index.js' */

/** The application's JWTs. */
export class Tokens {
  #source;
  /** The newest one, for a closing page that cannot wait for another. */
  last = '';

  /** @param {Options['token']} source */
  constructor(source) {
    if (!source) throw new TypeError('token must be a JWT, or a function that returns one');
    this.#source = source;
  }

  get canRefresh() {
    return typeof this.#source === 'function';
  }

  /** @param {boolean} refresh whether the last one was refused */
  async get(refresh) {
    const source = this.#source;
    const token = typeof source === 'function' ? await source({ refresh }) : source;
    // `fetch` would throw on such a header, which would look like a region that is down.
    if (typeof token !== 'string' || !/^[!-~]+$/.test(token.trim())) throw new TypeError('the token is not a JWT');
    return (this.last = token.trim());
  }
}
