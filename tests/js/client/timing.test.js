// When the client tries again, on a simulated clock and against answers that a test scripts.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate as turn } from 'node:timers/promises';

import { Homeward } from '../../../clients/js/src/index.js';
import { Device, isLive } from './harness/device.js';

const [A, B] = ['http://a.invalid', 'http://b.invalid'];
const STEP_MS = 25;

const gateway = (status, body, headers) =>
  ({ ok: status < 300, status, headers: new Headers(headers), text: () => body });
const reply = (status, body, headers) => gateway(status, body, { 'Homeward-Region': 'us-east', ...headers });
const started = () => reply(201, JSON.stringify({ session_id: 'id', handle: 'handle', heartbeat_seconds: 30 }));
const listed = () => reply(200, '{"sessions": []}');
const problem = (status, code, headers) =>
  reply(status, JSON.stringify({ code }), { 'Content-Type': 'application/problem+json', ...headers });
const down = () => Promise.reject(new TypeError('connection refused'));
const silent = ({ signal }) => new Promise((_, reject) => signal.addEventListener('abort', reject));

/** A device whose calls get `answers` in turn, the last for ever. `pass` moves its clock. */
function scripted(t, answers, { random = 0.5, ...options } = {}) {
  let now = 0;
  t.mock.timers.enable({ apis: ['setTimeout'] });
  t.mock.method(performance, 'now', () => now);
  t.mock.method(Math, 'random', () => random);
  const next = () => (answers.length > 1 ? answers.shift() : answers[0]);
  const fetch = (url, init) => (url.endsWith('/readyz') ? down : next())(init);
  const device = new Device(t, { urls: A, token: 'jwt', push: false, discover: false, fetch, ...options });
  async function pass(ms) {
    for (const end = now + ms; await turn(now < end); t.mock.timers.tick(STEP_MS)) now += STEP_MS;
  }
  const gaps = () => device.calls.slice(1).map(({ at }, index) => at - device.calls[index].at);
  return { device, pass, gaps, origins: () => device.calls.map(({ origin }) => origin) };
}

for (const [random, expected] of [
  [0.1, [25, 50, 100, 200, 400, 800, 1_000, 1_000]],
  [1, [250, 500, 1_000, 2_000, 4_000, 8_000, 10_000, 10_000]],
]) {
  test(`a draw of ${random} waits that share of a ceiling which doubles up to 10 s`, async (t) => {
    const answers = [...expected.map(() => down), listed];
    const { device, pass, gaps } = scripted(t, answers, { random, retryForMs: 60_000 });
    await Promise.all([device.list(), pass(40_000)]);
    assert.deepEqual(gaps(), expected);
  });
}

for (const [random, interval] of [
  [0, 30_000],
  [1, 24_000],
]) {
  test(`a draw of ${random} sends a 30 s heartbeat after ${interval} ms`, async (t) => {
    const { device, pass, gaps } = scripted(t, [started, () => reply(204, '')], { random });
    await Promise.all([device.start(), pass(61_000)]);
    assert.deepEqual(gaps(), [interval, interval]);
  });
}

test('every URL is tried before the first back-off', async (t) => {
  const { device, pass, gaps, origins } = scripted(t, [down, down, down, listed], { urls: [A, B] });
  await Promise.all([device.list(), pass(1_000)]);
  assert.deepEqual(origins(), [A, B, A, B]);
  assert.deepEqual(gaps(), [0, 125, 0]);
});

/** An answer that takes `ms`. */
const slow = (ms, headers) => () => new Promise((answer) => setTimeout(answer, ms, reply(200, '{}', headers)));

for (const [what, first, waitMs] of [
  ['four times its usual time', slow(400), 1_600],
  ['a second, if its only answer was held', slow(400, { 'Homeward-Held': '390' }), 1_000],
]) {
  test(`the next URL is asked when the first has been silent for ${what}`, async (t) => {
    let isDropped = false;
    const hung = (init) => silent(init).finally(() => (isDropped = true));
    const { device, pass, gaps, origins } = scripted(t, [first, hung, listed], { urls: [A, B] });
    await Promise.all([device.list(), pass(500)]);
    await Promise.all([device.list(), pass(2_000)]);
    assert.deepEqual([origins(), gaps()[1], isDropped], [[A, A, B], waitMs, true]);
  });
}

test("a late heartbeat does not undo a resume's token that the next URL was shown", async (t) => {
  const withToken = (token) => () =>
    reply(201, JSON.stringify({ session_id: 'id', heartbeat_seconds: 30, playback_token: token }));
  const late = slow(1_500, { 'Homeward-Playback-Token': 'after the old' });
  const answers = [withToken('old'), late, () => reply(204, ''), withToken('new'), silent];
  const { device, pass, origins } = scripted(t, answers, { urls: [A, B], random: 0 });
  const [session] = await Promise.all([device.start(), pass(30_100)]);
  await Promise.all([session.resume(), pass(2_000)]);
  assert.deepEqual([origins(), session.playbackToken], [[A, A, A, A, B], 'new']);
});

test('the only URL has the whole timeout', async (t) => {
  const { device, pass, gaps } = scripted(t, [silent, listed]);
  await Promise.all([device.list(), pass(6_000)]);
  assert.deepEqual(gaps(), [5_125]);
});

for (const [random, restMs] of [
  [0, 5_000],
  [1, 15_000],
]) {
  test(`a draw of ${random} gives a rest of ${restMs} ms`, async (t) => {
    const { device, pass } = scripted(t, [down, listed], { urls: [A, B], random });
    const probes = [];
    for (const ms of [0, restMs - STEP_MS, STEP_MS]) {
      await pass(ms);
      await device.list();
      probes.push(device.errands.length);
    }
    assert.deepEqual(probes, [0, 0, 1]);
  });
}

test('the next round waits for the shortest Retry-After, and some jitter', async (t) => {
  const busy = (seconds) => () => problem(503, 'unavailable', { 'Retry-After': seconds });
  const { device, pass, gaps } = scripted(t, [busy('3'), busy('9'), listed], { urls: [A, B] });
  await Promise.all([device.list(), pass(4_000)]);
  assert.deepEqual(gaps(), [0, 3_125]);
});

test('Retry-After may be a date', async (t) => {
  t.mock.method(Date, 'now', () => 0);
  const proxy = () => gateway(503, 'busy', { 'Retry-After': new Date(7_000).toUTCString() });
  const { device, pass, gaps } = scripted(t, [proxy, listed]);
  await Promise.all([device.list(), pass(8_000)]);
  assert.deepEqual(gaps(), [7_125]);
});

test('a Retry-After beyond the deadline fails at once, and says how long to wait', async (t) => {
  const { device } = scripted(t, [() => problem(429, 'rate_limited', { 'Retry-After': '120' })]);
  await assert.rejects(device.start(), { code: 'rate_limited', retryAfterMs: 120_000 });
});

test('a call gives up within retryForMs', async (t) => {
  const { device, pass } = scripted(t, [down], { retryForMs: 3_000 });
  await Promise.all([assert.rejects(device.start(), { code: 'unreachable', status: 0 }), pass(3_000)]);
});

for (const [when, answer] of [
  ['an attempt', silent],
  ['a back-off', down],
]) {
  test(`a signal stops a call during ${when}`, async (t) => {
    const { device, pass } = scripted(t, [answer]);
    const caller = new AbortController();
    const refused = assert.rejects(device.start({}, { signal: caller.signal }), { name: 'AbortError' });
    await pass(50);
    caller.abort();
    await refused;
    assert.equal(device.calls.length, 1);
  });
}

test("a proxy's 410 and a captive portal's 200 are neither an ending nor a heartbeat", async (t) => {
  const answers = [started, () => gateway(410, 'Gone'), () => gateway(200, '<h1>Hotel Wi-Fi</h1>')];
  const { device, pass } = scripted(t, answers);
  const [session] = await Promise.all([device.start(), pass(120_000)]);
  assert.ok(await isLive(session));
  assert.equal(session.degraded, 'bad_answer');
});

test('options that cannot work are refused at once', async () => {
  assert.throws(() => new Homeward({ urls: [], token: 'jwt' }), /at least one region/);
  assert.throws(() => new Homeward({ urls: 'localhost:8081', token: 'jwt' }), /not an http or https URL/);
  assert.throws(() => new Homeward({ urls: A }), /token must be/);
  assert.throws(() => new Homeward({ urls: A, token: 'jwt', WebSocket: null }).presence(), /needs a WebSocket/);
  await assert.rejects(new Homeward({ urls: A, token: () => undefined }).start(), /not a JWT/);
});
