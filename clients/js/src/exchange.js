// One request, and what its outcome means.

import { retryAfterMs } from './backoff.js';
import { HomewardError } from './error.js';
import { parseObject } from './json.js';
import { after } from './timers.js';

/**
 * @import { Options } from '../index.js'
 * @import { Place } from './place.js'
 *
 * @typedef {NonNullable<Options['fetch']>} Fetch
 *
 * @typedef {object} Outcome
 * @property {'accepted' | 'refused' | 'busy' | 'failed'} verdict every region would give the first two
 * @property {number} status 0 without an answer
 * @property {Headers} headers
 * @property {any} [body]
 * @property {string} [region] only if the answer is Homeward's, and names it
 * @property {HomewardError} [error] unless it is accepted
 */

export const REGION_HEADER = 'Homeward-Region';

/**
 * Never rejects, and follows no redirect, which could take the credentials anywhere.
 *
 * @param {Fetch} fetch
 * @param {Place} place
 * @param {string} path
 * @param {RequestInit} init
 * @param {number} timeoutMs
 * @param {AbortController} [request] drops the request
 * @returns {Promise<Outcome>}
 */
export async function exchange(fetch, place, path, init, timeoutMs, request = new AbortController()) {
  const url = place.url + path;
  const cancel = after(timeoutMs, () => request.abort());
  try {
    const response = await fetch(url, { ...init, redirect: 'manual', signal: request.signal });
    return judge(response, parseObject(await response.text()), place.needsHeader);
  } catch (cause) {
    const problem = { code: 'unreachable', detail: `${new URL(url).origin} did not answer` };
    return { verdict: 'failed', status: 0, headers: new Headers(), error: new HomewardError(problem, { cause }) };
  } finally {
    cancel();
  }
}

/**
 * @param {Response} response
 * @param {any} body
 * @param {boolean} needsHeader
 * @returns {Outcome}
 */
function judge({ ok, status, headers }, body, needsHeader) {
  const region = headers.get(REGION_HEADER) || undefined;
  const isSuccess = ok && (body || status === 204);
  const isOurs = region || (!needsHeader && (isSuccess || isProblem(status, headers, body)));
  if (isOurs && isSuccess) return { verdict: 'accepted', status, headers, body, region };

  const facts = { status, retryAfterMs: retryAfterMs(headers.get('Retry-After')) };
  if (isOurs && typeof body?.code === 'string') {
    return { verdict: verdictOn(status, body.cause), status, headers, region, error: new HomewardError(body, facts) };
  }
  // What a proxy or a captive portal says is never final.
  const problem = { code: 'bad_answer', detail: `this ${status} did not come from Homeward` };
  return { verdict: 'failed', status, headers, error: new HomewardError(problem, facts) };
}

/**
 * Whether an error has the form of Homeward's.
 *
 * @param {number} status
 * @param {Headers} headers
 * @param {any} body
 */
function isProblem(status, headers, body) {
  return /^application\/problem\+json\s*(;|$)/i.test(headers.get('Content-Type') ?? '') && body?.status === status;
}

/**
 * @param {number} status of one of Homeward's errors
 * @param {unknown} cause
 */
function verdictOn(status, cause) {
  if (status === 503 && cause === 'overloaded') return 'busy';
  return status === 408 || status >= 500 ? 'failed' : 'refused';
}
