// The region in which a page and a Node program are at home, and the only one that they were told of, is killed.

import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';

import { until } from '../support/wait.js';
import { Deployment, HEARTBEAT_MS } from './harness/deployment.js';
import { Device, endingOf, follow, isLive } from './harness/device.js';
import { Site, play, untilIn } from './harness/site.js';

const policy = 'brisk';
/** Long enough for a reload on a busy machine. */
const TTL_MS = 9_000;

let dev, site;
before(async () => {
  dev = await Deployment.start({
    HOMEWARD__POLICIES__BRISK__TTL: `${TTL_MS}ms`,
    HOMEWARD__POLICIES__BRISK__DEFAULT_LIMIT: '3',
  });
  site = await Site.start();
});
after(() => Promise.all([site?.stop(), dev?.stop()]));

test('losing a region logs nobody out', async (t) => {
  const user = dev.user({ plan: 'premium' });
  const options = { urls: dev.east, token: user.token };
  const [page, device] = [await site.open(t), new Device(t, options)];
  const [inPage, inNode] = [await play(page, options, { policy }), await device.start({ policy })];
  const [unhurried, presence] = [await device.start(), device.presence()];
  assert.equal(inPage.home_region, 'us-east');
  await Promise.all([dev.mirrored(user, policy), dev.mirrored(user, 'devices')]);

  await untilIn(page, () => Object.keys(localStorage).some((key) => key.startsWith('homeward:regions:')));
  await until(() => device.errands.some(({ isOver }) => isOver), 'the list');

  await dev.kill('us-east');

  await t.test('a start during the outage is retried until the standby admits it', async (t) => {
    const { token } = dev.user({ home_region: 'us-east' });
    const late = new Device(t, { urls: [dev.east, dev.europe], token, retryForMs: 60_000 });
    assert.equal((await late.start()).admission.home_region, 'us-east');
    assert.equal(await dev.servedBy('us-east'), 'us-west');
  });

  await t.test('the page and Node keep their sessions beyond the ttl, through a listed URL', async () => {
    await device.beats((1.4 * TTL_MS) / HEARTBEAT_MS);
    assert.deepEqual((await dev.handles(user, policy)).sort(), [inPage.handle, inNode.handle].sort());
    assert.ok(await isLive(inNode));
    await until(() => inNode.degraded === null, 'a confirmed heartbeat');
    assert.deepEqual(await page.evaluate(() => window.endings), []);
    assert.notEqual(await page.evaluate(() => window.confirmed.at(-1)), dev.east);
  });

  await t.test('a reload resumes the same session, by the stored list', async () => {
    await page.reload();
    const again = await play(page, options, { policy });
    assert.equal(again.result, 'REFRESHED');
    assert.ok(again.id === inPage.id);
  });

  await t.test('presence comes back in another region', async (t) => {
    await until(() => ['us-west', 'eu-west'].includes(presence.region), 'presence to move');
    const watcher = new Device(t, { urls: dev.west, token: dev.user({ watch: ['*'] }).token });
    await follow(watcher.presence(), user).reach('online');
  });

  await t.test('endings are pushed again', async () => {
    assert.equal(await Promise.race([unhurried.ended, 'live']), 'live');
    await until(() => unhurried.watched, 'the session to be watched');
    await device.revokeAll();
    assert.deepEqual(await endingOf(unhurried), { code: 'revoked', by: null, via: 'push' });
  });

  await t.test('closing the page frees its slot', async () => {
    await page.close();
    await until(async () => !(await dev.handles(user, policy)).includes(inPage.handle), 'a free slot');
    const answer = await fetch(`${dev.west}/sessions/current`, { headers: { 'Homeward-Session': inPage.id } });
    assert.equal((await answer.json()).code, 'logout');
  });
});
