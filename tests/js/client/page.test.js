// Sessions and presence through the life of a page, in Chromium.

import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';

import { until } from '../support/wait.js';
import { Deployment, HEARTBEAT_MS, TTL_MS } from './harness/deployment.js';
import { Device, follow } from './harness/device.js';
import { Site, connect, play, untilIn } from './harness/site.js';

let dev, site;
before(async () => {
  dev = await Deployment.start({ HOMEWARD__PRESENCE__LINGER: '8s' });
  site = await Site.start();
});
after(() => Promise.all([site?.stop(), dev?.stop()]));

const optionsOf = (user, more) => ({ urls: dev.east, token: user.token, push: false, ...more });
const untilEmpty = (user, policy) => until(async () => (await dev.handles(user, policy)).length === 0, 'a free slot');
const evict = (t, user) => new Device(t, optionsOf(user)).start({ device_name: 'TV' });

function withoutPageSwap() {
  addEventListener('pageswap', (event) => event.stopImmediatePropagation());
}

test('a page calls the API across origins', async (t) => {
  const page = await site.open(t);
  await play(page, optionsOf(dev.user()));
  assert.deepEqual(await page.evaluate(async () => (await window.session.patch({ at: 7 })).data), { at: 7 });
  await page.evaluate(() => window.homeward.revokeAll());
  assert.equal(await page.evaluate(() => window.session.read().catch((error) => error.code)), 'revoked');
});

test('a reload resumes the same session, whether the user or the page asks for it', async (t) => {
  const [page, options] = [await site.open(t), optionsOf(dev.user())];
  const first = await play(page, options);
  const byScript = () => Promise.all([page.waitForEvent('load'), page.evaluate(() => location.reload())]);
  for (const reload of [() => page.reload(), byScript]) {
    await reload();
    const again = await play(page, options);
    assert.equal(again.result, 'REFRESHED');
    assert.ok(again.id === first.id);
  }
});

test('a reload that the browser cannot tell from a close starts anew, in one slot', async (t) => {
  const [page, user] = [await site.open(t, { prepare: withoutPageSwap }), dev.user({ plan: 'premium' })];
  await play(page, optionsOf(user));
  await page.reload();
  const again = await play(page, optionsOf(user));
  assert.equal(again.result, 'ADMITTED');
  assert.deepEqual(await dev.handles(user), [again.handle]);
});

test('a reload does not take back a slot that was lost meanwhile', async (t) => {
  const [page, user] = [await site.open(t), dev.user()];
  await play(page, optionsOf(user));
  const tv = await evict(t, user);
  await page.reload();
  assert.deepEqual(await play(page, optionsOf(user)), { refusal: 'evicted' });
  assert.deepEqual(await dev.handles(user), [tv.handle]);
});

for (const policy of ['devices', 'guarded']) {
  test(`closing the tab frees its slot under the policy ${policy}`, async (t) => {
    const [page, user] = [await site.open(t), dev.user()];
    const { handle } = await play(page, optionsOf(user), { policy });
    assert.deepEqual(await dev.handles(user, policy), [handle]);
    await page.close();
    await untilEmpty(user, policy);
  });
}

test('leaving the page frees its slot', async (t) => {
  const [page, user] = [await site.open(t), dev.user()];
  assert.equal((await play(page, optionsOf(user))).result, 'ADMITTED');
  await page.goto(`${site.url}elsewhere`);
  await untilEmpty(user);
});

test('without endOnClose a session follows the tab from page to page', async (t) => {
  const [page, options] = [await site.open(t), optionsOf(dev.user(), { endOnClose: false })];
  const first = await play(page, options);
  await page.goto(`${site.url}elsewhere`);
  const second = await play(page, options);
  assert.equal(second.result, 'REFRESHED');
  assert.ok(second.id === first.id);
});

test('a duplicated tab replaces the session instead of sharing it', async (t) => {
  const [page, options] = [await site.open(t), optionsOf(dev.user())];
  const first = await play(page, options, { policy: 'brisk' });
  const [copy] = await Promise.all([page.waitForEvent('popup'), page.evaluate(() => void open(location.href))]);
  await copy.waitForLoadState();
  const second = await play(copy, options, { policy: 'brisk' });
  assert.equal(second.result, 'REFRESHED');
  assert.ok(second.id !== first.id);
  assert.equal(await untilIn(page, () => window.endings[0]?.code), 'replaced');
});

test('in a hidden tab, whose timers run once a second, heartbeats come more often than that', async (t) => {
  async function program(options) {
    const { Homeward } = await import('/index.js');
    let [sinceTick, extra] = [0, 0];
    setInterval(() => (sinceTick = 0), 20);
    function counted(url, init) {
      if (document.hidden && ++sinceTick > 1) history.replaceState(null, '', `#${++extra}`);
      return fetch(url, init);
    }
    await new Homeward({ ...options, fetch: counted }).start({ policy: 'brisk' });
  }
  const extraHeartbeats = await site.openHidden(t, program, optionsOf(dev.user()));
  await until(async () => (await extraHeartbeats()) >= 3, "heartbeats between two runs of the page's timers", 40_000);
});

test('a tab whose timers run once a minute, as after five minutes hidden, keeps its session', async (t) => {
  function throttleTimers() {
    const punctual = window.setTimeout;
    window.setTimeout = (callback, ms = 0) => punctual(callback, Math.max(ms, 60_000));
  }
  const [page, user] = [await site.open(t, { prepare: throttleTimers }), dev.user()];
  const { handle } = await play(page, optionsOf(user), { policy: 'brisk' });
  await untilIn(page, (count) => window.confirmed.length >= count, (1.4 * TTL_MS) / HEARTBEAT_MS);
  assert.deepEqual(await dev.handles(user, 'brisk'), [handle]);
});

test('a page that may not start workers still heartbeats', async (t) => {
  const page = await site.open(t, { path: 'no-workers' });
  await play(page, optionsOf(dev.user()), { policy: 'brisk' });
  await untilIn(page, () => window.confirmed.length >= 2);
});

test('a page returns to its first URL when a probe finds it ready', async (t) => {
  const page = await site.open(t);
  await page.route(`${dev.east}/**`, (route) => route.abort());
  await play(page, optionsOf(dev.user(), { urls: [dev.east, dev.west] }), { policy: 'brisk' });
  await page.unrouteAll();
  await page.evaluate(() => {
    const now = performance.now.bind(performance);
    performance.now = () => now() + 15_000;
  });
  await untilIn(page, (east) => window.confirmed.at(-1) === east, dev.east);
  assert.equal(await page.evaluate(() => window.confirmed[0]), dev.west);
});

test('a page whose storage is forbidden still plays', async (t) => {
  function forbidStorage() {
    for (const name of ['localStorage', 'sessionStorage']) {
      Object.defineProperty(window, name, {
        get() {
          throw new DOMException('denied', 'SecurityError');
        },
      });
    }
  }
  const page = await site.open(t, { prepare: forbidStorage });
  assert.equal((await play(page, optionsOf(dev.user()))).result, 'ADMITTED');
});

test('a page that comes back online asks at once', async (t) => {
  const [page, user] = [await site.open(t), dev.user()];
  await play(page, optionsOf(user), { policy: 'single' });
  await page.context().setOffline(true);
  await new Device(t, optionsOf(user)).revokeAll({ policy: 'single' });
  await page.context().setOffline(false);
  const ending = await until(() => page.evaluate(() => window.endings[0]), 'an ending before the 30 s heartbeat');
  assert.equal(ending.code, 'revoked');
});

test('a page hears of its eviction by push, once', async (t) => {
  const [page, user] = [await site.open(t), dev.user()];
  await play(page, optionsOf(user, { push: true }));
  await untilIn(page, () => window.session.watched);
  await evict(t, user);
  await untilIn(page, () => window.endings.length > 0);
  await page.evaluate(() => window.session.read().catch(() => window.session.end()));

  const endings = await page.evaluate(() => window.endings);
  assert.deepEqual(endings.map(({ code, by, via }) => [code, by.device_name, via]), [['evicted', 'TV', 'push']]);
});

test('a page types, stays online through a reload, and is offline once closed', async (t) => {
  const claims = { watch: ['*'], conversations: ['lobby'] };
  const [page, user] = [await site.open(t), dev.user(claims)];
  const friend = new Device(t, optionsOf(dev.user(claims))).presence();
  const seen = follow(friend, user);
  let typists = [];
  friend.conversation('lobby', (userIds) => (typists = userIds));
  async function enter() {
    await connect(page, optionsOf(user));
    await page.evaluate(() => (window.chat = window.homeward.presence().conversation('lobby')));
  }
  await seen.reach('offline');
  await enter();
  await seen.reach('online');

  await page.reload();
  await enter();
  await until(async () => {
    await page.evaluate(() => window.chat.typing());
    return typists.includes(user.id);
  }, 'the page to be seen typing');
  await page.close();
  await seen.reach('offline');
  assert.deepEqual(seen.statuses(), ['offline', 'online', 'offline']);
});
