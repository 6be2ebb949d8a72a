// Tells Homeward's answers from a gateway's, whose own 404 or 410 says nothing about a session.

/** @typedef {{status: number, headers: Pick<Headers, 'get'>, text: string}} Reply */

/**
 * @typedef {object} Answer
 * @property {'final' | 'busy' | 'failed'} verdict `final` is a success, or a refusal that every region would repeat
 * @property {number} status
 * @property {any} body empty unless it is Homeward's
 * @property {string} [region] only if it is Homeward's
 * @property {boolean} [held]
 * @property {number} [retryAfter] in seconds
 */

/**
 * @param {Reply} reply
 * @returns {Answer}
 */
function judge({ status, headers, text }) {
  const seconds = headers.get('retry-after') ?? '';
  const retryAfter = /^\d+$/.test(seconds) ? Number(seconds) : undefined;
  const region = headers.get('homeward-region');
  const body = status === 204 ? {} : objectIn(text);
  const wellFormed = body && (status < 300 || typeof body.code === 'string');
  if (!region || !wellFormed) return { verdict: 'failed', status, body: {}, retryAfter };
  return { verdict: verdictOn(status, body), status, body, region, held: headers.get('homeward-held') !== null, retryAfter };
}

/**
 * @param {number} status
 * @param {{cause?: unknown}} body
 * @returns {Answer['verdict']}
 */
function verdictOn(status, { cause }) {
  if (status === 503 && cause === 'overloaded') return 'busy';
  const refused = status >= 400 && status < 500 && status !== 408;
  return status < 300 || refused ? 'final' : 'failed';
}

/** @param {string} text */
function objectIn(text) {
  try {
    const value = JSON.parse(text);
    return typeof value === 'object' && !Array.isArray(value) ? value : null;
  } catch {
    return null;
  }
}

module.exports = { judge };
