// Calls to the HTTP API, through whichever region answers.

import { backoff, retryAfterMs } from './backoff.js';
import { HomewardError, hasCode } from './error.js';
import { parseObject } from './json.js';
import { after, sleep } from './timers.js';

/**
 * @import { Options } from '../index.js'
 * @import { Regions } from './regions.js'
 * @import { Tokens } from './tokens.js'
 *
 * @typedef {object} Call
 * @property {string} method
 * @property {string} path
 * @property {Record<string, string | number | undefined>} [query]
 * @property {object} [body]
 * @property {string} [sessionId] goes in a header, which keeps it out of proxies' logs
 * @property {boolean} [withToken]
 * @property {Tokens} [tokens] in place of the client's
 * @property {() => string | null} [playbackToken] is asked at each attempt, so that a retry presents the newest
 * @property {AbortSignal} [signal]
 * @property {number} [retryForMs]
 * @property {number} [longestBackoffMs]
 * @property {(error: HomewardError) => void} [onRetry]
 *
 * @typedef {{ body: any, degraded: string | null, playbackToken: string | null }} Answer
 */

export const PLAYBACK_HEADER = 'Homeward-Playback-Token';

export class Http {
  #regions;
  #tokens;
  #fetch;
  #timeoutMs;
  #retryForMs;

  /**
   * @param {Regions} regions
   * @param {Tokens} tokens
   * @param {Pick<Options, 'fetch'> & { timeoutMs: number, retryForMs: number }} options
   */
  constructor(regions, tokens, { fetch: custom, timeoutMs, retryForMs }) {
    this.#regions = regions;
    this.#tokens = tokens;
    /** @type {NonNullable<Options['fetch']>} */
    this.#fetch = (url, init) => (custom ?? fetch)(url, init);
    this.#timeoutMs = timeoutMs;
    this.#retryForMs = retryForMs;
  }

  /**
   * Makes a call, and makes it once more with a fresh token if the first is refused.
   *
   * @param {Call} call
   * @returns {Promise<Answer>}
   */
  async call(call) {
    if (!call.withToken) return this.#retry(call);
    const tokens = call.tokens ?? this.#tokens;
    const token = await tokens.get(false);
    try {
      return await this.#retry(call, token);
    } catch (error) {
      if (!hasCode(error, 'unauthorized') || !tokens.canRefresh) throw error;
      return this.#retry(call, await tokens.get(true));
    }
  }

  /**
   * Posts from a page that is closing: one attempt, which outlives the page.
   *
   * @param {string} path
   * @param {object} body
   * @param {boolean} withToken
   */
  beacon(path, body, withToken) {
    const url = this.#regions.current + path;
    const init = describe({ method: 'POST', path, body }, withToken ? this.#tokens.last : undefined);
    if (withToken || !navigator.sendBeacon?.(url, init.body)) {
      this.#fetch(url, { ...init, keepalive: true }).catch(() => {});
    }
  }

  /**
   * @param {Call} call
   * @param {string} [token]
   */
  async #retry(call, token) {
    const deadline = performance.now() + (call.retryForMs ?? this.#retryForMs);
    let url = this.#regions.choose();
    for (let failures = 1, waits = 0; ; failures++) {
      call.signal?.throwIfAborted();
      const outcome = await this.#attempt(url + target(call), describe(call, token), call.signal);
      if (!(outcome instanceof HomewardError)) return outcome;
      call.signal?.throwIfAborted();
      if (!isPassing(outcome)) throw outcome;

      // A rate limit belongs to the owner, and is the same in every region.
      if (outcome.status !== 429) this.#regions.leave(url);
      const tryNextNow = outcome.status !== 429 && failures % this.#regions.count !== 0;
      const mustWait = !tryNextNow || outcome.retryAfterMs !== undefined;
      const wait = mustWait ? (outcome.retryAfterMs ?? 0) + backoff(++waits, call.longestBackoffMs) : 0;
      if (mustWait && performance.now() + wait >= deadline) throw outcome;
      call.onRetry?.(outcome);
      if (mustWait) await sleep(wait, call.signal);
      url = this.#regions.current;
    }
  }

  /**
   * @param {string} url
   * @param {RequestInit} init
   * @param {AbortSignal} [signal]
   * @returns {Promise<Answer | HomewardError>}
   */
  async #attempt(url, init, signal) {
    const attempt = new AbortController();
    const abort = () => attempt.abort();
    const cancel = after(this.#timeoutMs, abort);
    signal?.addEventListener('abort', abort);
    try {
      const response = await this.#fetch(url, { ...init, signal: attempt.signal });
      return interpret(response, await response.text());
    } catch (cause) {
      return new HomewardError({ code: 'unreachable', detail: `${new URL(url).origin} did not answer` }, { cause });
    } finally {
      cancel();
      signal?.removeEventListener('abort', abort);
    }
  }
}

/** @param {Call} call */
function target({ path, query = {} }) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  return given.length ? `${path}?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}` : path;
}

/**
 * The body goes without a JSON content type, which the server does not need, so that a heartbeat costs a
 * browser no preflight unless it carries a token.
 *
 * @param {Call} call
 * @param {string} [token]
 */
function describe({ method, body, sessionId, playbackToken }, token) {
  /** @type {Record<string, string>} */
  const headers = {};
  if (token) headers.Authorization = `Bearer ${token}`;
  if (sessionId) headers['Homeward-Session'] = sessionId;
  const presented = playbackToken?.();
  if (presented) headers[PLAYBACK_HEADER] = presented;
  return { method, headers, body: body && JSON.stringify(body) };
}

/**
 * @param {Response} response
 * @param {string} text
 * @returns {Answer | HomewardError}
 */
function interpret({ ok, status, headers }, text) {
  const body = parseObject(text);
  if (status === 204 || (ok && body)) {
    return { body, degraded: headers.get('Homeward-Degraded'), playbackToken: headers.get(PLAYBACK_HEADER) };
  }
  const isProblem = headers.get('Content-Type')?.startsWith('application/problem+json') && body?.code;
  const problem = isProblem ? body : { code: 'bad_answer', detail: `this ${status} did not come from Homeward` };
  return new HomewardError(problem, { status, retryAfterMs: retryAfterMs(headers.get('Retry-After')) });
}

/**
 * Whether another try may go better. What a proxy or a captive portal says is never final.
 *
 * @param {HomewardError} error
 */
function isPassing({ code, status }) {
  return code === 'unreachable' || code === 'bad_answer' || status === 408 || status === 429 || status >= 500;
}
