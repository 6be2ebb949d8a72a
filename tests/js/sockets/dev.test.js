import { readFile } from 'node:fs/promises';
import { test } from 'node:test';

import { startDev } from '../support/dev.js';
import { eventually } from './harness.js';
import { Node } from './harness/node.js';

test('presence, ending notices and channels cross the regions of homeward dev', async (t) => {
  const dev = await startDev();
  const cleanups = [];
  t.after(() => {
    cleanups.forEach((cleanup) => cleanup());
    return dev.stop();
  });
  const file = await readFile(dev.config, 'utf8');
  const value = (key) => new RegExp(`^${key} = "(.*?)"`, 'm').exec(file)[1];
  const appId = /^\[apps\.(.+)\]/m.exec(file)[1];
  const settings = {
    auth: { hs256_secret: value('hs256_secret') },
    apps: { [appId]: { key: value('key'), secret: value('secret') } },
  };
  const site = { settings, atStop: (cleanup) => cleanups.push(cleanup) };
  const nodes = Object.entries(dev.regions).map(
    ([name, { url, internal_url }]) => new Node(site, name, url, internal_url),
  );

  const watcher = await nodes[0].watcher('ada');
  const device = await nodes[1].connect('ada');
  await watcher.sees('ada', 'online');

  await device.watchSession(await nodes[2].startSession('ada', { device_id: 'tv' }));
  await nodes[0].startSession('ada', { device_id: 'phone' });
  await device.next({ type: 'session_ended', code: 'evicted' });

  const apps = nodes.map((node) => node.app(appId));
  const tabs = await Promise.all(apps.map((app) => app.tab()));
  await Promise.all(tabs.map((tab) => tab.subscribe('news')));
  for (const app of apps) await eventually(() => app.count('news'), 3);
  await apps[2].backend.trigger('news', 'story', {});
  await Promise.all(tabs.map((tab) => tab.next({ event: 'story' })));
});
