// The Owners view: finds a pool by its owner or by a session ID, and keeps it up to date.

/** @import { PoolState } from './pool.js' */
/** @import { Ending, Inspected, Pool } from './types.js' */

import { Problem, asProblem, get, path, post, repeat } from './api.js';
import { control, h, part, render } from './dom.js';
import { sentence } from './format.js';
import { inspectedCard, poolCards } from './pool.js';

const POLL_MS = 3000;
const PAGE_SIZE = 50;
/** Loose on purpose: even an ID that was cut short must go in a body, and never into a URL. */
const SESSION_ID = /^[a-z0-9-]+\.A[\w-]{40,}$/;

/**
 * @typedef {object} Search
 * @property {string | null} sessionId
 * @property {string | null} owner Null until a live session has named it.
 * @property {string} policy
 * @property {string[]} cursors One for each page that was turned.
 */

/** Draws by itself, since nothing in it comes from the monitor. */
export function startOwnersView() {
  const query = control('query', HTMLInputElement);
  const policy = control('policy', HTMLSelectElement);
  /** @type {Search | null} */
  let search = null;

  async function loadPolicies() {
    /** @type {{default_policy: string, policies: string[]}} */
    const { default_policy: usual, policies } = await get('/admin/policies');
    render(policy, ...policies.map((name) => h('option', { selected: name === usual }, name)));
  }

  /** @param {Search} asked */
  async function show(asked) {
    /** @type {Inspected | null} */
    const inspected = asked.sessionId ? await post('/admin/inspect', { session_id: asked.sessionId }) : null;
    const owner = asked.owner ?? inspected?.session?.owner ?? null;
    const policyName = inspected?.policy ?? (asked.policy || policy.value);
    const pool = owner === null ? null : await readPool(policyName, owner, asked.cursors);
    if (asked !== search) return;
    if (asked.owner === null && owner !== null) {
      asked.owner = owner;
      if (!query.value) [query.value, policy.value] = [owner, policyName];
    }
    const turn = (/** @type {string[]} */ cursors) => {
      search = { ...asked, cursors };
      refresh();
    };
    render(part('search-problem'));
    render(part('found'), inspected && inspectedCard(inspected), ...(pool ? poolCards(pool, { refresh, turn }) : []));
  }

  const refresh = repeat(POLL_MS, async () => {
    const asked = search;
    if (part('owners-view').hidden) return;
    try {
      if (policy.length === 0) await loadPolicies();
      if (asked) await show(asked);
      else render(part('search-problem'));
    } catch (error) {
      if (asked === search) render(part('search-problem'), sentence(asProblem(error).message));
    }
  });

  part('search').onsubmit = (event) => {
    event.preventDefault();
    const text = query.value.trim();
    if (!text) return;
    const sessionId = SESSION_ID.test(text) ? text : null;
    search = { sessionId, owner: sessionId ? null : text, policy: policy.value, cursors: [] };
    // An ID is a credential, and screens get shared.
    if (sessionId) query.value = '';
    render(part('found'));
    refresh();
  };

  policy.onchange = () => {
    if (!search?.owner) return;
    search = { sessionId: null, owner: search.owner, policy: policy.value, cursors: [] };
    render(part('found'));
    refresh();
  };

  // The rounds rest while another view is shown.
  addEventListener('hashchange', () => setTimeout(refresh));
}

/**
 * Home and endings come from the global store. While that is down, the pool is shown without them.
 * @param {string} policy
 * @param {string} owner
 * @param {string[]} cursors
 * @returns {Promise<PoolState>}
 */
async function readPool(policy, owner, cursors) {
  if (owner === '.' || owner === '..') throw new Problem(400, { detail: 'A browser cannot put this owner in a URL.' });
  const url = path`/admin/pools/${policy}/${owner}`;
  const [pool, home, endings] = await Promise.all([
    /** @type {Promise<Pool>} */ (get(`${url}?page_size=${PAGE_SIZE}&cursor=${cursors.at(-1) ?? 0}`)),
    /** @type {Promise<{home: string}>} */ (get(path`/admin/owners/${owner}/home`)).then(
      (answer) => answer.home,
      (error) => (asProblem(error).status === 404 ? 'none' : 'unknown'),
    ),
    /** @type {Promise<{endings: Ending[]}>} */ (get(`${url}/endings`)).then((answer) => answer.endings, asProblem),
  ]);
  return { url, policy, owner, cursors, pool, home, endings };
}
