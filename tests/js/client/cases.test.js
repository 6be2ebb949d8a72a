// The cases that every client of Homeward runs.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Place } from '../../../clients/js/src/place.js';
import { Regions } from '../../../clients/js/src/regions.js';
import { until } from '../support/wait.js';
import { CASES, standIns } from './harness/stand-ins.js';

const LONGEST_REST_MS = 15_000;

/** Makes one call, and gives the servers that got it with its `body` or `error`. */
async function call(servers, device) {
  const from = servers.asked('/sessions').length;
  const outcome = await device.list().then((body) => ({ body }), (error) => ({ error }));
  return { ...outcome, asked: servers.asked('/sessions').slice(from) };
}

const ANSWERS = ['answers', 'hidden_header'].flatMap((kind) => CASES[kind].map((each) => ({ kind, ...each })));

for (const { kind, name, verdict, rests, ...answer } of ANSWERS) {
  test(`${kind}: ${name}`, async (t) => {
    const servers = await standIns(t);
    const device = servers.device({ urls: ['east', 'west'], discover: false });
    if (kind === 'answers') await call(servers, device);
    servers.requests.length = 0;
    servers.set({ east: answer });
    const { asked, body, error } = await call(servers, device);
    assert.deepEqual(asked, verdict === 'move_on' ? ['east', 'west'] : ['east']);
    if (verdict === 'accept') assert.deepEqual(body, JSON.parse(answer.body || 'null'));
    else if (verdict === 'refuse') assert.deepEqual(error.problem, JSON.parse(answer.body));
    else assert.equal(body.server, 'west');
    assert.equal(servers.requests.length, asked.length, 'nothing else is asked');

    servers.set({ east: 'answer' });
    assert.deepEqual((await call(servers, device)).asked, [rests ? 'west' : 'east']);
  });
}

for (const { name, answers_ms: answers, timeout_ms: timeoutMs, wait_ms: waitMs } of CASES.waits) {
  test(`waits: ${name}`, () => {
    const place = new Place('https://east.test');
    for (const ms of answers) place.took(ms);
    assert.equal(place.waitMs(timeoutMs), waitMs);
  });
}

for (const { name, configured, listed, urls } of CASES.lists) {
  test(`lists: ${name}`, () => {
    const regions = new Regions(configured);
    regions.learn(listed.map((url, index) => ({ name: `region-${index}`, url })));
    assert.deepEqual(regions.order.map(({ url }) => url), urls);
  });
}

for (const { name, configured, discover, steps } of [...CASES.stories, ...CASES.hidden_header_stories]) {
  test(`stories: ${name}`, async (t) => {
    const servers = await standIns(t);
    const device = servers.device({ urls: configured, discover });
    const probeOf = ({ url }) => device.errands.find(({ origin, path }) => origin === url && path === '/readyz');
    const isProbed = (server) =>
      servers.asked('/readyz').includes(server.name) && (server.mode === 'hang' || probeOf(server).isOver);

    for (const step of steps) {
      if (step.set) servers.set(step.set);
      else if (step.await === 'list') await device.listed();
      else if (step.await === 'end of rests') servers.skip(LONGEST_REST_MS);
      else if (step.await) await until(() => isProbed(servers[step.await.replace('probe of ', '')]), step.await);
      else {
        const { asked, body, error } = await call(servers, device);
        const retryAfter = error?.retryAfterMs && { retry_after: error.retryAfterMs / 1000 };
        assert.deepEqual({ asked, answered_by: body?.server ?? null, ...retryAfter }, step.call);
      }
    }
    if (discover === false) assert.deepEqual(servers.asked('/regions'), []);
  });
}
