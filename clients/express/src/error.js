// The one kind of error that the adapter hands to an app.

/** Any other refusal, a wrong key's 401 above all, is the app's fault and must not look like the user's. */
const STATUSES = new Map([
  ['unavailable', 503],
  ['session_ended', 409],
  ['limit_reached', 409],
  ['rate_limited', 429],
]);

class HomewardError extends Error {
  /**
   * @param {string} code
   * @param {string} message
   * @param {ErrorOptions & {retryAfter?: number}} [options]
   */
  constructor(code, message, options) {
    super(message, options);
    this.name = 'HomewardError';
    this.code = code;
    this.status = STATUSES.get(code) ?? 500;
    this.retryAfter = options?.retryAfter;
  }
}

const sessionEnded = () => new HomewardError('session_ended', 'The session ended while this request was running');

module.exports = { HomewardError, sessionEnded };
