// Reads an owner's usage for each day from the history, and shows it as a card under each policy.

/** @import { Day } from './types.js' */

import { asProblem, get, getFile, path } from './api.js';
import { h } from './dom.js';
import { count, dayName, sentence } from './format.js';
import { usageChart } from './usage-chart.js';
import { button, empty, fact, table, toast } from './widgets.js';

/** The database works through the events at each call, so it is asked far less often than the pools are. */
const FRESH_MS = 60_000;
const RETRY_MS = 10_000;
const DAY_MS = 86_400_000;
/** How long the browser has to begin saving a file. */
const SAVE_MS = 60_000;

/** @typedef {(now: Date) => [since: number, until: number]} Range */

/** @type {(days: number) => Range} */
const lastDays = (days) => (now) => [now.getTime() - (days - 1) * DAY_MS, now.getTime()];

/** @type {(now: Date, monthsAgo: number) => number} */
const monthStart = (now, monthsAgo) => Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - monthsAgo);

/** @satisfies {Record<string, Range>} */
const RANGES = {
  'Last 7 days': lastDays(7),
  'Last 30 days': lastDays(30),
  'Last 90 days': lastDays(90),
  'Last 365 days': lastDays(365),
  'This month': (now) => [monthStart(now, 0), now.getTime()],
  'Last month': (now) => [monthStart(now, 1), monthStart(now, 0) - DAY_MS],
};

/** @param {number} ms */
const utcDay = (ms) => new Date(ms).toISOString().slice(0, 10);

/** @param {Day} day */
const isBusy = ({ peak, refusals }) => peak > 0 || refusals > 0;

/** One owner's usage under one policy. It is read in the background, so that a slow database never holds up a pool. */
export class Usage {
  /** The node has no history, or is of a release without usage. */
  isMissing = false;
  /** Stays true, so that the card does not vanish when a range without use is chosen. */
  wasUsed = false;

  #owner;
  #policy;
  #onChange;
  /** @type {keyof typeof RANGES} */
  #range = 'Last 30 days';
  /** @type {{days: Day[], since: string, until: string} | null} */
  #shown = null;
  #problem = '';
  #dueAt = 0;
  /** Raised by each reading, so that the late answer for an earlier range is dropped. */
  #reading = 0;

  /**
   * @param {string} owner
   * @param {string} policy
   * @param {() => void} onChange
   */
  constructor(owner, policy, onChange) {
    this.#owner = owner;
    this.#policy = policy;
    this.#onChange = onChange;
  }

  keepFresh() {
    if (performance.now() >= this.#dueAt) this.#read().catch(reportError);
  }

  async #read() {
    const reading = ++this.#reading;
    this.#dueAt = performance.now() + FRESH_MS;
    const [from, to] = RANGES[this.#range](new Date());
    const [since, until] = [utcDay(from), utcDay(to)];
    const answer = await /** @type {Promise<{days: Day[]}>} */ (get(this.#url({ since, until }))).catch(asProblem);
    if (reading !== this.#reading) return;
    if ('days' in answer) {
      this.#shown = { days: answer.days, since, until };
      this.#problem = '';
      this.isMissing = false;
      this.wasUsed ||= answer.days.some(isBusy);
    } else if (answer.status === 404) {
      this.isMissing = true;
    } else {
      // The figures of another range must not stand under this one's name.
      if (this.#shown?.since !== since || this.#shown.until !== until) this.#shown = null;
      this.#problem = sentence(`Usage cannot be read: ${answer.message}`);
      this.isMissing = false;
      this.#dueAt = performance.now() + RETRY_MS;
    }
    this.#onChange();
  }

  /** @param {Record<string, string>} query */
  #url(query) {
    return `${path`/admin/owners/${this.#owner}/usage`}?${new URLSearchParams({ policy: this.#policy, ...query })}`;
  }

  /** A link could not carry the token, so the file is fetched and then handed to the browser. */
  async #download() {
    if (!this.#shown) return;
    const { since, until } = this.#shown;
    try {
      const href = URL.createObjectURL(await getFile(this.#url({ since, until, format: 'csv' }), 'text/csv'));
      const name = `usage-${this.#owner.slice(0, 60)}-${this.#policy}-${since}-${until}`;
      h('a', { href, download: `${name.replace(/[^\p{L}\p{N}-]+/gu, '_')}.csv` }).click();
      setTimeout(() => URL.revokeObjectURL(href), SAVE_MS);
    } catch (error) {
      toast(sentence(`The CSV cannot be downloaded: ${asProblem(error).message}`), 'bad');
    }
  }

  /** There is none until the first answer, which may say that there is no history. */
  card() {
    if (this.isMissing || !(this.#shown || this.#problem)) return null;
    /** @param {Event} event */
    const onchange = ({ target }) => {
      this.#range = /** @type {keyof typeof RANGES} */ (/** @type {HTMLSelectElement} */ (target).value);
      this.#read().catch(reportError);
    };
    const options = Object.keys(RANGES).map((name) => h('option', { selected: name === this.#range }, name));
    return h(
      'section',
      { class: 'card stack usage', 'aria-label': 'Usage', 'data-key': 'usage' },
      h(
        'header',
        {},
        h('h2', {}, 'Usage'),
        h('select', { 'aria-label': 'Range', onchange }, ...options),
        button('Download CSV', () => this.#download(), { busy: !this.#shown }),
      ),
      h('p', { class: 'notice warn', role: 'status', 'data-key': 'problem' }, this.#problem),
      ...(this.#shown ? figures(this.#shown) : []),
    );
  }
}

export const noHistoryHint = () =>
  h(
    'p',
    { class: 'hint', 'data-key': 'no history' },
    'This node keeps no usage by day. For a chart, give it a PostgreSQL under ',
    h('code', {}, '[events.history]'),
    ' and run ',
    h('code', {}, 'homeward migrate'),
    '. A node of an older release needs an upgrade too.',
  );

/** @param {{days: Day[], since: string, until: string}} shown */
function figures({ days, since, until }) {
  const period = `from ${dayName(since)} to ${dayName(until)}`;
  if (!days.some(isBusy)) return [empty(`The history has no seats or refusals ${period}.`)];
  const peak = count(Math.max(...days.map((day) => day.peak)));
  const overage = count(Math.max(...days.map((day) => day.overage)));
  const refusals = count(days.reduce((sum, day) => sum + day.refusals, 0));
  /** @param {Day} day */
  const row = (day) => ({
    key: day.day,
    cells: [dayName(day.day), count(day.peak), count(day.overage), count(day.refusals)],
  });
  return [
    h('dl', { class: 'facts' }, fact('Highest peak', peak), fact('Most overage', overage), fact('Refusals', refusals)),
    usageChart(days, period, `Usage ${period}. Highest peak ${peak}, most overage ${overage}, refusals ${refusals}.`),
    h(
      'details',
      {},
      h('summary', {}, 'Each day as a table'),
      table('Usage by day', ['Day (UTC)', 'Peak seats', 'Overage', 'Refusals'], days.toReversed().map(row)),
    ),
  ];
}
