// The Drill view: starts a drill on the node that serves the page, and follows it to its report.

/** @import { Monitor } from './monitor.js' */
/** @import { Drill, Report } from './types.js' */

import { asProblem, get, post, repeat } from './api.js';
import { BY, DryRun } from './changes.js';
import { ask } from './dialog.js';
import { control, h, part, render } from './dom.js';
import { count, duration, sentence } from './format.js';
import { drawMap } from './map.js';
import { badge, empty, fact } from './widgets.js';

const POLL_MS = 700;

/** @param {Monitor} monitor */
export function drillView(monitor) {
  const choice = control('drill-region', HTMLSelectElement);
  /** @type {Drill | null} */
  let drill = null;

  function draw() {
    render(choice, ...monitor.routing.regions.map(({ name }) => h('option', { 'data-key': name }, name)));
    part('drill-start').ariaDisabled = String(drill?.running ?? false);
    drawMap(part('drill-map'), monitor);
    render(part('timeline'), drill ? timeline(drill) : empty('This node has run no drill.'));
    render(part('report'), drill?.report && report(drill.report));
  }

  const refresh = repeat(POLL_MS, async () => {
    if (part('drill-view').hidden) return;
    try {
      drill = await get('/admin/drill');
      render(part('drill-problem'), drill?.error && `The drill stopped: ${drill.error}`);
    } catch (error) {
      const problem = asProblem(error);
      if (problem.status === 404) drill = null;
      render(part('drill-problem'), problem.status !== 404 && sentence(problem.message));
    }
    if (!part('drill-view').hidden) draw();
  });

  part('drill-form').onsubmit = async (event) => {
    event.preventDefault();
    const region = choice.value;
    if (!region || drill?.running) return;
    const dryRun = new DryRun();
    const redraw = ask({
      title: `Run a drill of ${region}?`,
      verb: 'Start the drill',
      ready: () => dryRun.passed,
      body: () => [
        h('p', {}, `This is a real drain of ${region}. The drill restores it some seconds later.`),
        dryRun.view(),
      ],
      async act() {
        drill = await post('/admin/drill', { region, by: BY });
        draw();
        refresh();
      },
    });
    await dryRun.run('drain', region);
    redraw();
  };

  return draw;
}

/** @param {Drill} drill */
function timeline({ region, running, timeline: moments }) {
  /** @type {(when: string, text: string, tone: string) => HTMLElement} */
  const entry = (when, text, tone) => h('li', { class: tone }, h('span', {}, when), h('div', {}, text));
  return h(
    'ol',
    { class: 'feed', 'aria-label': 'Timeline' },
    ...moments.map(({ seconds, text }) => entry(`${seconds.toFixed(2)} s`, text, 'good')),
    running && entry('', `The drill of ${region} is running…`, 'pending'),
  );
}

/** @param {Report} found */
function report(found) {
  /** @type {(some: number, all: number) => (string | HTMLElement)[]} */
  const share = (some, all) => [count(some), h('small', {}, `of ${count(all)}`)];
  const untilStarts = found.seconds_until_starts;
  return h(
    'section',
    { class: 'card stack', 'aria-label': 'Report' },
    h(
      'header',
      {},
      h('h2', {}, `Drill of ${found.region}`),
      badge(found.passed ? { label: 'passed', tone: 'good' } : { label: 'failed', tone: 'bad' }),
    ),
    !found.passed && h('p', { class: 'notice bad' }, sentence(found.broken.join(', '))),
    h(
      'dl',
      { class: 'facts' },
      fact('Sessions lost', ...share(found.sessions_lost, found.sessions)),
      fact('Failed requests', ...share(found.failed_requests, found.requests)),
      fact('Degraded answers', count(found.degraded_answers)),
      fact('Held requests', count(found.held_requests)),
      fact('Longest wait', duration(found.longest_wait_seconds * 1000)),
      fact('Until starts work', untilStarts === null ? 'never' : duration(untilStarts * 1000)),
      fact('Limit held', found.limit_held ? 'yes' : 'no'),
      fact('Restored', found.restored ? 'yes' : 'no'),
    ),
  );
}
