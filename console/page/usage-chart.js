// Bars of seats and of refusals for each day. Each has its own scale, since one machine that retries is refused
// far more often than a pool has seats.

/** @import { Day } from './types.js' */

import { TICKS, axis, roundUp } from './chart.js';
import { h, svg } from './dom.js';
import { compact, count, dayName } from './format.js';

/** As many as fit on a phone. */
const MOST_DAY_LABELS = 5;
/** A bar's share of its day. Over many days there is no room for gaps. */
const BAR_WIDTH = 0.76;
const MOST_DAYS_WITH_GAPS = 100;
/** In percent of the plot, so that one refusal shows beside a day of thousands. */
const LEAST_BAR_HEIGHT = 2;

/** @typedef {{kind: string, from: number, to: number}} Bar */

/** @param {number} share */
const percent = (share) => `${(100 * share).toFixed(3)}%`;

/**
 * @param {Day[]} days
 * @param {string} period
 * @param {string} gist What a screen reader gets in place of the picture.
 */
export function usageChart(days, period, gist) {
  const key = (/** @type {string} */ kind, /** @type {string} */ text) => h('li', { class: kind }, text);
  return h(
    'div',
    { class: 'usage-chart', role: 'img', 'aria-label': gist },
    h('ul', { class: 'legend' }, key('seats', 'Peak seats'), key('overage', 'of which overage'), key('refusals', 'Refusals')),
    plot('Seats', days, ({ peak, overage }) => [
      { kind: 'seats', from: 0, to: peak - overage },
      { kind: 'overage', from: peak - overage, to: peak },
    ]),
    plot('Refusals', days, ({ refusals }) => [{ kind: 'refusals', from: 0, to: refusals }]),
    dayAxis(days),
    h('p', { class: 'hint' }, `Days in UTC, ${period}`),
  );
}

/**
 * @param {string} name
 * @param {Day[]} days
 * @param {(day: Day) => Bar[]} barsOf
 */
function plot(name, days, barsOf) {
  const top = roundUp(Math.max(1, ...days.flatMap(barsOf).map(({ to }) => to)));
  const width = days.length > MOST_DAYS_WITH_GAPS ? 1 : BAR_WIDTH;
  /**
   * @param {Day} day
   * @param {number} index
   */
  const column = (day, index) => {
    /** @param {Bar} bar */
    const rectangle = ({ kind, from, to }) => {
      const height = Math.max(LEAST_BAR_HEIGHT, (100 * (to - from)) / top);
      const y = Math.min(100 * (1 - to / top), 100 - height);
      return to > from && svg('rect', { class: kind, x: index + (1 - width) / 2, width, y, height });
    };
    const words = `peak ${count(day.peak)}, overage ${count(day.overage)}, refusals ${count(day.refusals)}`;
    return svg(
      'g',
      {},
      svg('title', {}, `${dayName(day.day)}: ${words}`),
      svg('rect', { class: 'column', x: index, width: 1, height: 100 }),
      ...barsOf(day).map(rectangle),
    );
  };
  return h(
    'div',
    { class: 'plot' },
    h('span', { class: 'unit' }, name),
    axis('values', TICKS.map((share) => compact(top * share))),
    svg(
      'svg',
      { viewBox: `0 0 ${days.length} 100`, preserveAspectRatio: 'none' },
      svg('path', { class: 'grid', d: TICKS.map((share) => `M0,${100 * share}H${days.length}`).join('') }),
      ...days.map(column),
    ),
  );
}

/**
 * The labels count back from the last day, which is the one that people look for.
 * @param {Day[]} days
 */
function dayAxis(days) {
  const step = Math.ceil(days.length / MOST_DAY_LABELS);
  const labels = days.flatMap(({ day }, index) => {
    if ((days.length - 1 - index) % step !== 0) return [];
    const x = percent((index + 0.5) / days.length);
    return [svg('line', { x1: x, x2: x, y2: 4 }), svg('text', { x, y: 16 }, dayName(day, { year: false }))];
  });
  return svg('svg', { class: 'days' }, ...labels);
}
