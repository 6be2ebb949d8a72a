// A small chart of one figure over the last minutes.

/** @import { Sample } from './series.js' */

import { h, svg } from './dom.js';

const WIDTH = 300;
const HEIGHT = 40;
/** The chart begins with this span, and widens as samples come in. */
const SHORTEST_SPAN_MS = 30_000;
/** Samples further apart are not joined: nothing is known of the time between them. */
const GAP_MS = 10_000;

/**
 * @typedef {object} Figure
 * @property {string} name
 * @property {(sample: Sample) => number | null} read
 * @property {(value: number | null) => string} format
 * @property {number} floor The least that the top of the scale may be, which keeps noise flat.
 */

/**
 * @param {Figure} figure
 * @param {Sample[]} samples
 */
export function chart({ name, read, format, floor }, samples) {
  const values = samples.map(read);
  const known = values.filter((value) => value !== null);
  const peak = known.length > 0 ? Math.max(...known) : null;
  const top = Math.max(floor, (peak ?? 0) * 1.1);
  const end = samples.at(-1)?.at ?? 0;
  const span = Math.max(SHORTEST_SPAN_MS, end - (samples[0]?.at ?? 0));

  /** @type {{x: number, y: number}[][]} */
  const runs = [];
  let previousAt = -Infinity;
  for (const sample of samples) {
    const value = read(sample);
    if (value !== null) {
      if (sample.at - previousAt > GAP_MS) runs.push([]);
      runs.at(-1)?.push({ x: WIDTH * (1 - (end - sample.at) / span), y: 1 + (HEIGHT - 2) * (1 - value / top) });
    }
    previousAt = value === null ? -Infinity : sample.at;
  }
  const lines = runs.map((run) => `M${run.map(({ x, y }) => `${x.toFixed(1)},${y.toFixed(1)}`).join('L')}`);
  const areas = runs.map((run, index) => `${lines[index]}V${HEIGHT}H${run[0]?.x.toFixed(1)}Z`);

  return h(
    'figure',
    { class: 'chart' },
    h('figcaption', {}, h('span', {}, name), h('strong', {}, format(values.at(-1) ?? null))),
    svg(
      'svg',
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: 'none', role: 'img' },
      svg('title', {}, `${name} in the last ${Math.round(span / 1000)} s: at most ${format(peak)}`),
      svg('path', { class: 'area', d: areas.join('') }),
      svg('path', { class: 'line', d: lines.join('') }),
    ),
  );
}
