// Sends a call to the first region that answers, and remembers which ones did not.

const { HomewardError } = require('./error.js');

/** How long a region that failed is left alone before it is asked whether it is back. */
const REST_MS = 5000;

/** @typedef {{status: number, body: any}} Answer */
/** @typedef {{url: string, down: boolean, probeAt: number}} Region */

class Regions {
  #regions;
  #timeout;

  /**
   * @param {string[]} urls
   * @param {number} timeout
   */
  constructor(urls, timeout) {
    this.#regions = urls.map((url) => ({ url, down: false, probeAt: 0 }));
    this.#timeout = timeout;
  }

  /**
   * @param {string} path
   * @param {RequestInit} request
   * @returns {Promise<Answer>} a success, or a refusal that another region would repeat
   */
  async send(path, request) {
    const up = this.#regions.filter((region) => !region.down);
    const down = this.#regions.filter((region) => region.down);
    for (const region of down) this.#probe(region);

    const failures = [];
    for (const region of [...up, ...down]) {
      try {
        const answer = await read(await this.#fetch(region.url + path, request));
        region.down = false;
        return answer;
      } catch (error) {
        region.down = true;
        region.probeAt = performance.now() + REST_MS;
        failures.push(`${region.url}: ${describe(error)}`);
      }
    }
    throw new HomewardError('unavailable', `No region of Homeward can answer (${failures.join('; ')})`);
  }

  /**
   * Runs beside the calls, so that no user waits to find out that a region still hangs.
   * @param {Region} region
   */
  async #probe(region) {
    if (performance.now() < region.probeAt) return;
    region.probeAt = performance.now() + REST_MS;
    try {
      const response = await this.#fetch(`${region.url}/readyz`);
      await response.arrayBuffer();
      if (response.ok) region.down = false;
    } catch {
      // Still down.
    }
  }

  /**
   * @param {string} url
   * @param {RequestInit} [request]
   */
  #fetch(url, request) {
    // A redirect would carry the session's ID to wherever it points.
    return fetch(url, { ...request, redirect: 'error', signal: AbortSignal.timeout(this.#timeout) });
  }
}

/**
 * Throws unless Homeward itself has decided the call. A proxy's own 404 or 410 says nothing about a session.
 * @param {Response} response
 * @returns {Promise<Answer>}
 */
async function read(response) {
  const { status, headers } = response;
  const text = await response.text();
  if (!headers.has('homeward-region')) throw new Error(`${status}, and not from Homeward`);
  const body = text ? JSON.parse(text) : {};
  if (status >= 500 || status === 408) throw new Error(`${status} ${body.cause ?? body.code}`);
  return { status, body };
}

/**
 * `fetch` hides the reason in `cause`.
 * @param {any} error
 */
const describe = (error) => error.cause?.message || error.message;

module.exports = { Regions };
