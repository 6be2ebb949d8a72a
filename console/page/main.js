// Signs in, then shows the view that the address names and the regions' health above it.

import { h, part, render } from './dom.js';
import { drillView } from './drill.js';
import { clock, condition, sentence } from './format.js';
import { Monitor } from './monitor.js';
import { signedInAs } from './operator.js';
import { startOwnersView } from './owners.js';
import { playgroundView } from './playground.js';
import { regionsView } from './regions.js';
import { signIn, signOut, takeTokenFromLink } from './sign-in.js';
import { storeView } from './store.js';
import { badge } from './widgets.js';

// A sign-in link that is opened in a tab that has the console already only changes the fragment.
addEventListener('hashchange', () => takeTokenFromLink() && location.reload());

const { dev } = await signIn();
const monitor = new Monitor(draw);
const regions = { id: 'regions', title: 'Regions', draw: regionsView(monitor) };
const views = [
  regions,
  { id: 'owners', title: 'Owners', draw: () => {} },
  { id: 'drill', title: 'Drill', draw: drillView(monitor) },
  { id: 'store', title: 'Store', draw: storeView(monitor) },
];
if (dev) views.push({ id: 'playground', title: 'Playground', draw: playgroundView(monitor) });
else part('playground-view').remove();
startOwnersView();

function current() {
  return views.find(({ id }) => location.hash === `#${id}`) ?? regions;
}

function health() {
  const { routing, problem } = monitor;
  if (problem) return badge({ label: 'No answer', tone: 'bad' });
  if (routing.changing) return badge({ label: `Under way: ${routing.changing}`, tone: 'warn' });
  const tones = routing.regions.map((region) => condition(region).tone);
  const active = tones.filter((tone) => tone === 'good').length;
  const tone = tones.includes('bad') ? 'bad' : tones.includes('warn') ? 'warn' : 'good';
  return tones.length > 0 && badge({ label: `${active} of ${tones.length} active`, tone });
}

function draw() {
  const { problem, heardAt } = monitor;
  const age = heardAt ? ` The regions are shown as they were at ${clock(heardAt)}.` : '';
  render(part('stale'), problem && sentence(problem) + age);
  render(part('health'), health());
  document.body.classList.toggle('stale', problem !== null);
  current().draw();
}

function navigate() {
  const shown = current();
  for (const view of views) part(`${view.id}-view`).hidden = view !== shown;
  const tabs = views.map(({ id, title }) =>
    h('a', { href: `#${id}`, 'aria-current': id === shown.id && 'page' }, title),
  );
  render(part('tabs'), ...tabs);
  document.title = `${shown.title} · Homeward`;
  draw();
}

addEventListener('hashchange', () => {
  navigate();
  part(`${current().id}-view`).querySelector('h1')?.focus();
});
addEventListener('resize', draw);
render(part('operator'), ...signedInAs());
part('sign-out').onclick = signOut;
navigate();
