// Sessions in Node, over HTTP alone.

import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';

import { until } from '../support/wait.js';
import { Deployment, HEARTBEAT_MS, TTL_MS } from './harness/deployment.js';
import { Device, endingOf, isLive, memoryStore } from './harness/device.js';

let dev;
before(async () => (dev = await Deployment.start()));
after(() => dev?.stop());

const deviceOf = (t, user, options) => new Device(t, { urls: dev.east, token: user.token, push: false, ...options });

test('heartbeats keep a session beyond its ttl', async (t) => {
  const user = dev.user();
  const device = deviceOf(t, user);
  const session = await device.start({ policy: 'brisk' });
  assert.equal(session.admission.result, 'ADMITTED');
  assert.equal(session.admission.session_id, undefined, 'the admission is safe to log');

  await device.beats((1.4 * TTL_MS) / HEARTBEAT_MS);
  assert.deepEqual(await dev.handles(user, 'brisk'), [session.handle]);
  assert.equal(session.degraded, null);
});

test('a device evicted from another region hears who took its slot, and falls silent', async (t) => {
  const user = dev.user();
  const [tv, laptop] = [deviceOf(t, user), deviceOf(t, user, { urls: dev.europe })];
  const first = await tv.start({ policy: 'brisk' });
  const second = await laptop.start({ policy: 'brisk', device_type: 'laptop', device_name: 'Paris' });
  assert.deepEqual(second.admission.evicted, [first.handle]);

  const by = { device_type: 'laptop', device_name: 'Paris' };
  assert.deepEqual(await endingOf(first), { code: 'evicted', by, via: 'http' });
  const calls = tv.calls.length;
  await laptop.beats(3);
  assert.equal(tv.calls.length, calls);
});

test('end frees the slot, and can be called twice', async (t) => {
  const user = dev.user();
  const session = await deviceOf(t, user).start();
  await session.end();
  await session.end();
  assert.deepEqual(await session.ended, { code: 'logout', by: null, via: 'local' });
  assert.deepEqual(await dev.handles(user), []);
});

test('data is patched and read, and no URL holds the ID', async (t) => {
  const device = deviceOf(t, dev.user());
  const session = await device.start({ data: { title: 'Alien', position: 1 } });
  await session.patch({ position: 42 });
  assert.deepEqual((await session.read()).data, { title: 'Alien', position: 42 });
  await session.end();
  assert.ok(device.calls.every(({ path }) => !path.includes(session.id)));
});

test('a read that meets an ending reports it', async (t) => {
  const device = deviceOf(t, dev.user());
  const session = await device.start();
  assert.deepEqual(await device.revoke(session.handle), { unreached: [] });
  await assert.rejects(session.read(), { name: 'HomewardError', status: 410, code: 'revoked' });
  assert.equal((await endingOf(session)).code, 'revoked');
});

test('a full pool names its sessions, and the user chooses which to stop', async (t) => {
  const user = dev.user();
  const tv = await deviceOf(t, user).start({ policy: 'single', device_name: 'TV' });
  const phone = deviceOf(t, user);
  const refusal = await phone.start({ policy: 'single' }).catch((error) => error);
  assert.equal(refusal.code, 'limit_reached');
  assert.equal(phone.calls.length, 1, 'a refusal is not retried');

  const session = await phone.start({ policy: 'single', end: [refusal.problem.sessions[0].handle] });
  assert.deepEqual(session.admission.evicted, [tv.handle]);
});

test('the owner lists the devices and signs the others out', async (t) => {
  const device = deviceOf(t, dev.user({ plan: 'premium' }));
  const kept = await device.start({ device_id: 'a' });
  await device.start({ device_id: 'b' });
  const first = await device.list({ page_size: 1 });
  const second = await device.list({ page_size: 1, cursor: first.next_cursor });
  assert.deepEqual([first.limit, first.active, first.sessions.length, second.sessions.length], [4, 2, 1, 1]);

  await assert.rejects(device.revoke(''), TypeError);
  await device.revokeAll({ except: kept.handle });
  assert.deepEqual((await device.list()).sessions.map(({ handle }) => handle), [kept.handle]);
});

test('a guest joins by invitation', async (t) => {
  const host = await deviceOf(t, dev.user()).start();
  const { invitation } = await host.invite();
  await deviceOf(t, dev.user(), { urls: dev.europe }).start({ invitation });
  assert.equal((await host.read()).group.members.length, 2);
});

test('a new run resumes the session in its storage', async (t) => {
  const [user, storage] = [dev.user(), memoryStore()];
  const first = await deviceOf(t, user, { storage }).start();
  const second = await deviceOf(t, user, { storage, urls: dev.europe }).start();
  assert.equal(second.admission.result, 'REFRESHED');
  assert.equal(second.id, first.id);
});

test('a device that was evicted while away is told once, before it evicts in turn', async (t) => {
  const [user, storage] = [dev.user(), memoryStore()];
  await deviceOf(t, user, { storage }).start();
  const rival = await deviceOf(t, user).start();

  const returning = deviceOf(t, user, { storage });
  await assert.rejects(returning.start(), { status: 410, code: 'evicted' });
  assert.deepEqual(await dev.handles(user), [rival.handle]);
  assert.equal((await returning.start()).admission.result, 'ADMITTED_WITH_EVICTION');
});

for (const [what, stored] of [
  ['an ID of another deployment', JSON.stringify({ id: 'us-east.AAAA', state: 'resumable' })],
  ['such an ID, released by a closing page', JSON.stringify({ id: 'us-east.AAAA', state: 'released' })],
  ['text that is not JSON', '{'],
]) {
  test(`storage that holds ${what} does not stop a start`, async (t) => {
    const storage = { ...memoryStore(), getItem: () => stored };
    const session = await deviceOf(t, dev.user(), { storage }).start({ device_id: 'tv' });
    assert.equal(session.admission.result, 'ADMITTED');
  });
}

test('a refused token is replaced once', async (t) => {
  const user = dev.user();
  await deviceOf(t, user, { token: ({ refresh }) => user.mint(refresh ? 60 : -60) }).start();

  const hopeless = deviceOf(t, user, { token: () => user.mint(-60) });
  await assert.rejects(hopeless.start(), { status: 401, code: 'unauthorized' });
  assert.equal(hopeless.calls.length, 2);
});

test('heartbeats carry the token only where the policy asks for it', async (t) => {
  const user = dev.user();
  let asked = 0;
  const plain = deviceOf(t, user, { token: () => ++asked && user.token });
  const guarded = deviceOf(t, user);
  const [, session] = await Promise.all([plain.start({ policy: 'brisk' }), guarded.start({ policy: 'guarded' })]);
  await Promise.all([plain.beats(2), guarded.beats(2)]);
  assert.equal(asked, 1);
  assert.deepEqual(guarded.heartbeats.slice(0, 3).map(({ status }) => status), [401, 204, 204]);
  await session.end();
  assert.deepEqual(await dev.handles(user, 'guarded'), []);
});

test('a rate-limited start waits for Retry-After, in the same region', async (t) => {
  const device = deviceOf(t, dev.user(), { urls: [dev.east, dev.west] });
  const refusal = () => device.calls.findIndex(({ status }) => status === 429);
  while (refusal() < 0) {
    assert.ok(device.calls.length < 200, 'the rate limit never applied');
    await device.start({ policy: 'rationed' });
  }
  const [refused, next] = device.calls.slice(refusal());
  assert.ok(refused.retryAfter >= 1);
  assert.ok(next.at - refused.answeredAt >= refused.retryAfter * 1000 - 50);
  assert.equal(next.origin, dev.east);
  assert.equal(device.calls.at(-1).status, 200);
});

test('a URL that is down is left for the next, which later calls use', async (t) => {
  const device = deviceOf(t, dev.user(), { urls: [dev.nowhere, dev.europe] });
  const session = await device.start();
  await session.read();
  assert.equal(session.admission.home_region, 'eu-west');
  assert.deepEqual(device.calls.map(({ origin }) => origin), [dev.nowhere, dev.europe, dev.europe]);
});

test('a start that is sent twice makes one session', async (t) => {
  const user = dev.user({ plan: 'premium' });
  let lost;
  async function lossy(url, init) {
    const answer = await fetch(url, init);
    if (!url.startsWith(dev.east)) return answer;
    lost = await answer.json();
    throw new TypeError('the connection broke');
  }
  const session = await deviceOf(t, user, { urls: [dev.east, dev.europe], fetch: lossy }).start();
  assert.ok(session.id === lost.session_id);
  assert.deepEqual(await dev.handles(user), [session.handle]);
});

test('a revoke-all that is sent twice spares a session that began in between', async (t) => {
  const user = dev.user();
  let between;
  async function lossy(url, init) {
    const answer = await fetch(url, init);
    if (!url.startsWith(dev.east)) return answer;
    between = await deviceOf(t, user).start();
    throw new TypeError('the connection broke');
  }
  await deviceOf(t, user).start();
  await deviceOf(t, user, { urls: [dev.east, dev.europe], fetch: lossy }).revokeAll();
  assert.deepEqual(await dev.handles(user), [between.handle]);
});

test('an outage is not an ending', async (t) => {
  let isOffline = false;
  const flaky = (url, init) => fetch(isOffline ? dev.nowhere : url, init);
  const device = deviceOf(t, dev.user(), { fetch: flaky, retryForMs: 1_000 });
  const session = await device.start({ policy: 'guarded' });
  isOffline = true;
  await assert.rejects(session.read(), { code: 'unreachable' });
  await until(() => session.degraded === 'unreachable');

  isOffline = false;
  await until(() => session.degraded === null);
  assert.ok(await isLive(session));
});
