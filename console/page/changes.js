// Drain, fail and restore. The server's dry run is shown first, and nothing is sent without it.

/** @import { Monitor } from './monitor.js' */
/** @import { Action, Move, Region } from './types.js' */

import { Problem, asProblem, path, post } from './api.js';
import { ask } from './dialog.js';
import { h } from './dom.js';
import { count, sentence } from './format.js';
import { operator } from './operator.js';
import { button, empty, table, toast } from './widgets.js';

export const BY = 'the console';

export const ACTIONS = {
  drain: { verb: 'Drain', done: 'drained', effect: 'Its homes move after a flush, so mirrored sessions play on.' },
  fail: { verb: 'Fail', done: 'failed', effect: 'Its homes move without a flush, so what the mirror lacks is lost.' },
  restore: { verb: 'Restore', done: 'restored', effect: 'Its home moves back, and mirrored sessions play on.' },
};

/**
 * @param {Action} action
 * @param {string} region
 * @param {{dry_run?: boolean, force?: boolean, reason?: string}} options
 * @returns {Promise<{moves: Move[]}>}
 */
const change = (action, region, options) => post(path`/admin/regions/${region}/${action}`, { by: BY, ...options });

/** What a change would move, or the safety rule that forbids it. */
export class DryRun {
  /** @type {Move[] | Problem | null} */
  outcome = null;
  #asked = 0;

  /**
   * @param {Action} action
   * @param {string} region
   */
  async run(action, region, force = false) {
    const asked = ++this.#asked;
    this.outcome = null;
    const outcome = await change(action, region, { dry_run: true, force }).then(({ moves }) => moves, asProblem);
    if (asked === this.#asked) this.outcome = outcome;
  }

  get passed() {
    return Array.isArray(this.outcome);
  }

  view() {
    return h('section', { class: 'dry-run' }, h('h3', {}, 'Dry run'), this.#result());
  }

  #result() {
    if (this.outcome === null) return empty('Asking what would move…');
    if (this.outcome instanceof Problem) return h('p', { class: 'notice bad' }, sentence(this.outcome.message));
    if (this.outcome.length === 0) return empty('No home would move.');
    const rows = this.outcome.map(({ home, from, to, sessions }) => ({
      key: home,
      cells: [home, from, to, count(sessions)],
    }));
    return table('Homes that would move', ['Home', 'From', 'To', 'Sessions'], rows);
  }
}

/**
 * The button for the one change that suits a region's state, if the operator may make it.
 * @param {Region} region
 * @param {Monitor} monitor
 */
export function changeButton({ name, state, reachable }, monitor) {
  const action = state !== 'active' ? 'restore' : reachable ? 'drain' : 'fail';
  const { verb } = ACTIONS[action];
  return operator.mayChange && button(`${verb}…`, () => propose(action, name, monitor), { label: `${verb} ${name}` });
}

/**
 * @param {Action} action
 * @param {string} region
 * @param {Monitor} monitor
 */
async function propose(action, region, monitor) {
  const { verb, done, effect } = ACTIONS[action];
  const dryRun = new DryRun();
  let lacksRoom = false;
  let force = false;

  async function rehearse() {
    const answered = dryRun.run(action, region, force);
    redraw();
    await answered;
    lacksRoom ||= dryRun.outcome instanceof Problem && dryRun.outcome.code === 'standby_lacks_room';
    redraw();
  }

  function toggleForce() {
    force = !force;
    return rehearse();
  }

  const redraw = ask({
    title: `${verb} ${region}?`,
    verb,
    harmless: action === 'restore',
    ready: () => dryRun.passed,
    body: () => [
      h('p', {}, effect),
      dryRun.view(),
      lacksRoom &&
        h(
          'label',
          { class: 'check', 'data-key': 'force' },
          h('input', { type: 'checkbox', onchange: toggleForce }),
          'Go over the capacity',
        ),
      h('label', {}, 'Reason, for the log', h('input', { name: 'reason', maxlength: 120, autocomplete: 'off' })),
    ],
    async act(form) {
      await change(action, region, { force, reason: String(form.get('reason')) });
      toast(`${region} is ${done}.`);
      monitor.refresh();
    },
  });
  await rehearse();
}
