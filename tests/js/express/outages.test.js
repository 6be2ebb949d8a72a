import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import { text as textOf } from 'node:stream/consumers';
import { describe, test } from 'node:test';

import { until } from '../support/wait.js';
import { deploy } from './harness/deployment.js';
import { listen } from './harness/shop.js';

describe('the Express adapter in an outage', () => {
  const homeward = deploy();
  const refused = () => `http://${homeward.dev.host}:8089`;

  test("an outage, a proxy's own answer or a wrong key is an error, and the login outlasts it", async (t) => {
    const browser = await homeward.visit(t);
    await browser.logIn('ada');
    const proxy = await listen(t, (_req, res) => res.writeHead(410).end('{}'));
    const faults = [
      [{ urls: refused() }, 503, 'unavailable'],
      [{ urls: proxy }, 503, 'unavailable'],
      [{ backendKey: 'wrong'.repeat(8) }, 500, 'unauthorized'],
    ];
    for (const [options, status, text] of faults) {
      const { site } = await homeward.visit(t, options);
      assert.deepEqual(await browser.copy(site).get('/'), { status, text, location: null, setCookies: [] });
    }
    assert.equal((await browser.sees()).user, 'ada');
  });

  test('a save that fails takes the place of a redirect or a stream, and a page without a session is served', async (t) => {
    const reported = [];
    const routes = (app) =>
      app.get('/stream', (req, res) => {
        req.session.cart = ['tea'];
        Readable.from(['a', 'b', 'c']).pipe(res);
      });
    const browser = await homeward.visit(t, { urls: refused(), onError: ({ code }) => reported.push(code) }, { routes });
    const failure = { status: 503, text: 'unavailable', location: null, setCookies: [] };
    assert.deepEqual(await browser.post('/cart', { item: 'tea' }), failure);
    assert.deepEqual(await browser.logIn('ada'), failure);
    assert.deepEqual(await browser.get('/stream'), { ...failure, text: 'Service Unavailable' });
    assert.deepEqual(reported, ['unavailable']);
    assert.equal((await browser.get('/')).status, 200);
  });

  test('a login whose answer is lost makes one session, which the next region hands out', async (t) => {
    const lost = [];
    const swallowing = await listen(t, async (req) => {
      const { method, headers } = req;
      const response = await fetch(homeward.url('us-east') + req.url, { method, headers, body: await textOf(req) });
      lost.push((await response.json()).session_id);
      req.socket.destroy();
    });
    const browser = await homeward.visit(t, { urls: [swallowing, homeward.url('us-west')], discover: false });
    await browser.logIn('grace');
    await until(() => lost.length > 0, 'the first answer');
    assert.deepEqual(lost, [browser.id]);
    assert.equal((await homeward.sessions().list('grace')).sessions.length, 1);
  });

  test('the write that follows a login names its revision, so that a late copy undoes nothing', async (t) => {
    const browser = await homeward.visit(t);
    const fetched = t.mock.method(globalThis, 'fetch').mock;
    await browser.logIn('alan', { remember: 3_600_000 });
    const writes = fetched.calls.map((call) => call.arguments[1]).filter(({ method }) => method === 'PUT');
    assert.deepEqual([...new Set(writes.map(({ body }) => JSON.parse(body).revision))], [0]);
  });

  test("a login and its cart outlive their region's death, with no error page, in an app that was given no other", async (t) => {
    const browser = await homeward.visit(t, { urls: homeward.url('eu-west') });
    await browser.logIn('ada');
    await browser.post('/cart', { item: 'tea' });
    const { id } = browser;
    assert.equal((await homeward.stored(id)).home_region, 'eu-west');

    const { console: admin, admin_token: token } = homeward.dev;
    const kill = { method: 'POST', headers: { authorization: `Bearer ${token}` } };
    assert.ok((await fetch(new URL('/dev/regions/eu-west/kill', admin), kill)).ok);
    assert.equal((await browser.post('/cart', { item: 'jam' })).status, 302);
    assert.deepEqual(await browser.sees(), { user: 'ada', cart: ['tea', 'jam'] });
    assert.equal(browser.id, id);

    await browser.post('/logout');
    assert.equal((await browser.sees()).user, null);
  });
});
