// The Drill view: starts a drill on the node that serves the page, and follows it to its report.

/** @import { Monitor } from './monitor.js' */
/** @import { Drill, Report } from './types.js' */

import { asProblem, get, post, repeat } from './api.js';
import { BY, DryRun } from './changes.js';
import { ask } from './dialog.js';
import { control, h, part, render } from './dom.js';
import { sentence } from './format.js';
import { drawMap } from './map.js';
import { operator } from './operator.js';
import { startPastDrills } from './past-drills.js';
import { findings, timeline, verdict } from './report.js';
import { empty } from './widgets.js';

const POLL_MS = 700;

/** @param {Monitor} monitor */
export function drillView(monitor) {
  const choice = control('drill-region', HTMLSelectElement);
  /** @type {Drill | null} */
  let drill = null;
  const refreshPast = startPastDrills();
  part('drill-form').hidden = !operator.mayChange;

  function draw() {
    render(choice, ...monitor.routing.regions.map(({ name }) => h('option', { 'data-key': name }, name)));
    part('drill-start').ariaDisabled = String(drill?.running ?? false);
    drawMap(part('drill-map'), monitor);
    const pending = drill?.running && `The drill of ${drill.region} is running…`;
    render(part('timeline'), drill ? timeline(drill.timeline, pending) : empty('This node has run no drill.'));
    render(part('report'), drill?.report && reportCard(drill.report));
  }

  const refresh = repeat(POLL_MS, async () => {
    if (part('drill-view').hidden) return;
    try {
      const wasRunning = drill?.running;
      drill = await get('/admin/drill');
      if (wasRunning && !drill?.running) refreshPast();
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

/** @param {Report} report */
function reportCard(report) {
  return h(
    'section',
    { class: 'card stack', 'aria-label': 'Report' },
    h('header', {}, h('h2', {}, `Drill of ${report.region}`), verdict(report)),
    ...findings(report),
  );
}
