// A small chart of one figure over the last minutes, with an axis of values and one of time.

/** @import { Sample } from './series.js' */

import { h, svg } from './dom.js';
import { timeOfDay } from './format.js';

const WIDTH = 300;
const HEIGHT = 40;
/** The chart begins with this span, and widens as samples come in. */
const SHORTEST_SPAN_MS = 30_000;
/** Where both axes are labelled, as shares of their length. */
export const TICKS = [0, 0.5, 1];
/** Samples further apart are not joined: nothing is known of the time between them. */
const GAP_MS = 10_000;

/**
 * @typedef {object} Figure
 * @property {string} name
 * @property {(sample: Sample) => number | null} read
 * @property {(value: number | null) => string} format
 * @property {(value: number) => string} tick A label of the axis, short and with its unit.
 * @property {number} floor The least that the top of the scale may be, which keeps noise flat.
 */

/**
 * The least round number at or above `value` whose half is round too.
 * @param {number} value
 */
export function roundUp(value) {
  const step = 2 * 10 ** Math.floor(Math.log10(value));
  return Math.ceil(value / step) * step;
}

/**
 * @param {Figure} figure
 * @param {Sample[]} samples
 * @param {Date} endedAt When the last sample was taken.
 */
export function chart({ name, read, format, tick, floor }, samples, endedAt) {
  const values = samples.map(read);
  const known = values.filter((value) => value !== null);
  const peak = known.length > 0 ? Math.max(...known) : null;
  const top = roundUp(Math.max(floor, peak ?? 0));
  const end = samples.at(-1)?.at ?? 0;
  const span = Math.max(SHORTEST_SPAN_MS, end - (samples[0]?.at ?? 0));

  /** @type {{x: number, y: number}[][]} */
  const runs = [];
  let previousAt = -Infinity;
  for (const sample of samples) {
    const value = read(sample);
    if (value !== null) {
      if (sample.at - previousAt > GAP_MS) runs.push([]);
      runs.at(-1)?.push({ x: WIDTH * (1 - (end - sample.at) / span), y: HEIGHT * (1 - value / top) });
    }
    previousAt = value === null ? -Infinity : sample.at;
  }
  const lines = runs.map((run) => `M${run.map(({ x, y }) => `${x.toFixed(1)},${y.toFixed(1)}`).join('L')}`);
  const areas = runs.map((run, index) => `${lines[index]}V${HEIGHT}H${run[0]?.x.toFixed(1)}Z`);
  const grid = TICKS.map((share) => `M0,${HEIGHT * share}H${WIDTH}M${WIDTH * share},0V${HEIGHT}`);
  const times = TICKS.map((share) => timeOfDay(new Date(endedAt.getTime() - span * (1 - share))));

  return h(
    'figure',
    { class: 'chart' },
    h('figcaption', {}, h('span', {}, name), h('strong', {}, format(values.at(-1) ?? null))),
    axis('values', TICKS.map((share) => tick(top * share))),
    svg(
      'svg',
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: 'none', role: 'img' },
      svg('title', {}, `${name} in the last ${Math.round(span / 1000)} s: at most ${format(peak)}`),
      svg('path', { class: 'grid', d: grid.join('') }),
      svg('path', { class: 'area', d: areas.join('') }),
      svg('path', { class: 'line', d: lines.join('') }),
    ),
    axis('times', times),
  );
}

/**
 * The labels are HTML, since the picture is stretched to fit. A screen reader gets the picture's title instead.
 * @param {'values' | 'times'} kind
 * @param {string[]} labels
 */
export const axis = (kind, labels) =>
  h('div', { class: `axis ${kind}`, 'aria-hidden': true }, ...labels.map((label) => h('span', {}, label)));
