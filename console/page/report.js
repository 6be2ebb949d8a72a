// A drill's timeline and report, for the one that runs and for those of the past.

/** @import { Moment, Report } from './types.js' */

import { h } from './dom.js';
import { count, duration, sentence } from './format.js';
import { badge, fact } from './widgets.js';

/**
 * @param {Moment[]} moments
 * @param {string | false} [pending] What is still under way.
 */
export function timeline(moments, pending) {
  /** @type {(when: string, text: string, tone: string) => HTMLElement} */
  const entry = (when, text, tone) => h('li', { class: tone }, h('span', {}, when), h('div', {}, text));
  return h(
    'ol',
    { class: 'feed', 'aria-label': 'Timeline' },
    ...moments.map(({ seconds, text }) => entry(`${seconds.toFixed(2)} s`, text, 'good')),
    pending && entry('', pending, 'pending'),
  );
}

/** @param {Report} report */
export const verdict = ({ passed }) =>
  badge(passed ? { label: 'passed', tone: 'good' } : { label: 'failed', tone: 'bad' });

/** @param {number | null} seconds */
export const timeTaken = (seconds) => (seconds === null ? 'never' : duration(seconds * 1000));

/** @param {Report} report */
export function findings(report) {
  /** @type {(some: number, all: number) => (string | HTMLElement)[]} */
  const share = (some, all) => [count(some), h('small', {}, `of ${count(all)}`)];
  const allowed = report.max_recovery_seconds ?? null;
  return [
    !report.passed && h('p', { class: 'notice bad' }, sentence(report.broken.join(', '))),
    h(
      'dl',
      { class: 'facts' },
      fact('Sessions lost', ...share(report.sessions_lost, report.sessions)),
      fact('Failed requests', ...share(report.failed_requests, report.requests)),
      report.observed && fact('Starts deferred', count(report.starts_deferred)),
      fact('Degraded answers', count(report.degraded_answers)),
      fact('Held requests', count(report.held_requests)),
      fact('Longest wait', duration(report.longest_wait_seconds * 1000)),
      fact(
        'Until starts work',
        timeTaken(report.seconds_until_starts),
        allowed !== null && h('small', { class: 'below' }, `${timeTaken(allowed)} allowed`),
      ),
      report.dns_checked && fact('Until DNS moves', timeTaken(report.seconds_until_dns)),
      fact('Limit held', report.limit_held ? 'yes' : 'no'),
      !report.observed && fact('Restored', report.restored ? 'yes' : 'no'),
    ),
  ];
}
