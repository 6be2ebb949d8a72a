// Reads an owner's pools under several policies, and shows the ones that have something in them.

/** @import { PoolState } from './pool.js' */
/** @import { Ending, Pool } from './types.js' */
/** @import { Usage } from './usage.js' */

import { Problem, asProblem, get, path } from './api.js';
import { h } from './dom.js';
import { sentence } from './format.js';
import { poolCards } from './pool.js';
import { noHistoryHint } from './usage.js';
import { empty } from './widgets.js';

const PAGE_SIZE = 50;

/** @typedef {PoolState | {policy: string, problem: Problem}} Found */

/**
 * Home and endings come from the global store. While that is down, a pool is shown without them. A pool that cannot be
 * read does not hide the others.
 * @param {string} owner
 * @param {string[]} policies
 * @param {Map<string, string[]>} turned
 * @returns {Promise<Found[]>}
 */
export async function readPools(owner, policies, turned) {
  if (owner === '.' || owner === '..') throw new Problem(400, { detail: 'A browser cannot put this owner in a URL.' });
  const ownersHome = /** @type {Promise<{home: string}>} */ (get(path`/admin/owners/${owner}/home`)).then(
    (answer) => answer.home,
    (error) => (asProblem(error).status === 404 ? 'none' : 'unknown'),
  );
  /** @param {string} policy */
  const read = async (policy) => {
    const url = path`/admin/pools/${policy}/${owner}`;
    const cursors = turned.get(policy) ?? [];
    const [pool, home, endings] = await Promise.all([
      /** @type {Promise<Pool>} */ (get(`${url}?page_size=${PAGE_SIZE}&cursor=${cursors.at(-1) ?? 0}`)).catch(asProblem),
      ownersHome,
      /** @type {Promise<{endings: Ending[]}>} */ (get(`${url}/endings`)).then((answer) => answer.endings, asProblem),
    ]);
    return pool instanceof Problem ? { policy, problem: pool } : { url, policy, owner, cursors, pool, home, endings };
  };
  const found = await Promise.all(policies.map(read));
  const problems = found.flatMap(({ problem }) => problem ?? []);
  if (problems.length > 0 && problems.length === found.length) throw problems[0];
  return found;
}

/**
 * An owner who has nothing anywhere gets the first pool, so that a limit can be set ahead of their first start.
 * @param {Found[]} found
 * @param {(policy: string) => Usage} usageOf
 * @param {() => void} refresh
 * @param {(policy: string, cursors: string[]) => void} turn
 */
export function poolGroups(found, usageOf, refresh, turn) {
  const used = found.filter((one) => hasNews(one) || usageOf(one.policy).wasUsed);
  const shown = used.length > 0 ? used : found.slice(0, 1);
  const others = found.filter((one) => !shown.includes(one)).map(({ policy }) => policy);
  /** @param {Found} one */
  const group = (one) => {
    const { policy } = one;
    const cards =
      'problem' in one
        ? [h('p', { class: 'notice warn' }, `Policy ${policy}: ${sentence(one.problem.message)}`)]
        : poolCards(one, { refresh, turn: (cursors) => turn(policy, cursors) }, usageOf(policy).card());
    return h('section', { class: 'stack policy', 'aria-label': `Under ${policy}`, 'data-key': `under ${policy}` }, ...cards);
  };
  return [
    ...shown.map(group),
    others.length > 0 && empty(`No live sessions under ${others.join(', ')}.`),
    shown.some(({ policy }) => usageOf(policy).isMissing) && noHistoryHint(),
  ];
}

/** @param {Found} one */
function hasNews(one) {
  if ('problem' in one) return true;
  const { pool, endings } = one;
  const hasEndings = Array.isArray(endings) && endings.length > 0;
  return hasEndings || pool.active > 0 || pool.overridden || pool.unreached.length > 0;
}
