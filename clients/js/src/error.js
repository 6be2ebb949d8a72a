/** @import * as Api from '../index.js' */

/**
 * A refusal by the server, or the lack of an answer.
 *
 * @implements {Api.HomewardError}
 */
export class HomewardError extends Error {
  /**
   * @param {Api.Problem} problem
   * @param {{ status?: number, retryAfterMs?: number, cause?: unknown }} [facts]
   */
  constructor(problem, { status = 0, retryAfterMs, cause } = {}) {
    super(problem.detail ?? problem.code, cause === undefined ? {} : { cause });
    this.name = 'HomewardError';
    this.code = problem.code;
    this.status = status;
    this.retryAfterMs = retryAfterMs;
    this.rule = problem.rule;
    this.problem = problem;
  }
}

/**
 * @param {unknown} error
 * @param {string} code
 */
export function hasCode(error, code) {
  return error instanceof HomewardError && error.code === code;
}

/**
 * What a call throws is a `HomewardError`, unless the application's `token` function has failed.
 *
 * @param {unknown} error
 */
export function codeOf(error) {
  return error instanceof HomewardError ? error.code : 'unauthorized';
}
