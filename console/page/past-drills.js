// The drills that the global store keeps, whoever ran them and on whichever node.

/** @import { PastDrill } from './types.js' */

import { asProblem, get, repeat } from './api.js';
import { h, part, render } from './dom.js';
import { sentence } from './format.js';
import { findings, timeTaken, timeline, verdict } from './report.js';
import { empty, time } from './widgets.js';

const POLL_MS = 5000;

/**
 * Keeps the list up to date while the Drill view is shown. While the store is down, the last list stays.
 * @returns {() => void} Asks again at once.
 */
export function startPastDrills() {
  const refresh = repeat(POLL_MS, async () => {
    if (part('drill-view').hidden) return;
    try {
      /** @type {{drills: PastDrill[]}} */
      const { drills } = await get('/admin/drills');
      render(part('past-drills'), ...(drills.length > 0 ? drills.map(entry) : [empty('No drill has been kept yet.')]));
      render(part('past-drills-problem'));
    } catch (error) {
      const { status, message } = asProblem(error);
      if (status === 404) render(part('past-drills'), empty('This node does not keep past drills.'));
      render(part('past-drills-problem'), status !== 404 && sentence(`The list cannot be read: ${message}`));
    }
  });
  addEventListener('hashchange', () => setTimeout(refresh));
  return refresh;
}

/** @param {PastDrill} drill */
function entry({ id, at, by, report, timeline: moments }) {
  const recovery = report.seconds_until_starts;
  const outcome = recovery === null ? 'starts did not work' : `starts worked after ${timeTaken(recovery)}`;
  return h(
    'details',
    { 'data-key': id },
    h(
      'summary',
      {},
      h('span', { class: 'beside' }, h('strong', {}, report.region), verdict(report)),
      h('span', {}, `${report.observed ? 'Killed' : 'Drained'}, ${outcome}`),
      h('small', {}, time(at), `, by ${by}`),
    ),
    h('div', { class: 'split' }, h('div', { class: 'stack' }, ...findings(report)), timeline(moments)),
  );
}
