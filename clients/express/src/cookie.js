// `req.session.cookie`: the cookie's attributes and lifetime, and the header that sets it.

/** @import { CookieOptions } from 'homeward-express' */

const ATTRIBUTES = /** @type {const} */ (['path', 'domain', 'httpOnly', 'secure', 'sameSite', 'partitioned', 'priority']);

class Cookie {
  /** @type {number | null} */
  originalMaxAge = null;
  /** @type {Date | null} */
  #expires = null;
  /** @type {Record<string, unknown>} */
  #configured;

  /**
   * @param {CookieOptions} options
   * @param {boolean} overHttps
   */
  constructor(options, overHttps) {
    const sameSiteIfAuto = overHttps ? 'none' : 'lax';
    this.path = options.path ?? '/';
    this.domain = options.domain;
    this.httpOnly = options.httpOnly ?? true;
    this.secure = options.secure === 'auto' ? overHttps : options.secure;
    this.sameSite = options.sameSite === 'auto' ? sameSiteIfAuto : options.sameSite;
    this.partitioned = options.partitioned;
    this.priority = options.priority;
    if (options.maxAge != null) this.maxAge = options.maxAge;
    else this.expires = options.expires;
    this.#configured = { ...this.toJSON() };
  }

  /** @returns {Date | null} */
  get expires() {
    return this.#expires;
  }

  /** @param {Date | null | undefined | false} date */
  set expires(date) {
    this.maxAge = date ? new Date(date).getTime() - Date.now() : null;
  }

  /** @returns {number | null} */
  get maxAge() {
    return this.#expires && this.#expires.getTime() - Date.now();
  }

  /** @param {number | null | undefined | false} ms */
  set maxAge(ms) {
    const lifetime = ms === false ? null : (ms ?? null);
    if (lifetime !== null && !Number.isFinite(lifetime)) throw new TypeError('cookie.maxAge must be milliseconds');
    this.originalMaxAge = lifetime;
    this.#expires = lifetime === null ? null : new Date(Date.now() + lifetime);
  }

  /** Starts the lifetime again. */
  renew() {
    this.maxAge = this.originalMaxAge;
  }

  /** What the app has set for this session. Only that is stored, so that new options reach live sessions. */
  changes() {
    const changed = /** @type {const} */ ([...ATTRIBUTES, 'originalMaxAge']).filter(
      (name) => this[name] !== this.#configured[name],
    );
    return Object.fromEntries(changed.map((name) => [name, this[name] ?? null]));
  }

  /** @param {any} changes what `changes` gave in an earlier request */
  restore(changes) {
    for (const name of [...ATTRIBUTES, 'originalMaxAge']) {
      if (changes?.[name] !== undefined) Reflect.set(this, name, changes[name]);
    }
    this.renew();
  }

  toJSON() {
    const attributes = Object.fromEntries(ATTRIBUTES.map((name) => [name, this[name]]));
    return { originalMaxAge: this.originalMaxAge, expires: this.expires, ...attributes };
  }

  /**
   * @param {string} name
   * @param {string} id
   */
  header(name, id) {
    const parts = [
      `${name}=${id}`,
      attribute('Domain', this.domain, /^[\w.-]+$/),
      attribute('Path', this.path, /^\/[ -:<-~]*$/),
      this.expires && `Expires=${this.expires.toUTCString()}`,
      this.httpOnly && 'HttpOnly',
      this.secure && 'Secure',
      this.partitioned && 'Partitioned',
      attribute('Priority', capitalized(this.priority), /^(Low|Medium|High)$/),
      attribute('SameSite', this.sameSite === true ? 'Strict' : capitalized(this.sameSite), /^(Lax|Strict|None)$/),
    ];
    return parts.filter(Boolean).join('; ');
  }
}

/** @param {string | false | undefined} word */
const capitalized = (word) => word && word.charAt(0).toUpperCase() + word.slice(1).toLowerCase();

/**
 * @param {string} name
 * @param {string | false | undefined} value
 * @param {RegExp} allowed
 */
function attribute(name, value, allowed) {
  if (value && !allowed.test(value)) throw new TypeError(`The cookie's ${name} cannot be ${JSON.stringify(value)}`);
  return value && `${name}=${value}`;
}

module.exports = { Cookie };
