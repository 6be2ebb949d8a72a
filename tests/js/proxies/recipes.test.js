// What each recipe of the guide lets through, and what the site sees of it.

import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { after, before, describe, test } from 'node:test';

import WebSocket from 'ws';

import { startHomeward } from './harness/homeward.js';
import { PROXIES, startProxy } from './harness/recipes.js';
import { PAGE, PREFLIGHT, send } from './harness/requests.js';
import { startSite } from './harness/site.js';

const IDENTITY = ['Homeward-Owner', 'Homeward-User', 'Homeward-Handle', 'Homeward-Policy'];
const FORWARDED = ['X-Forwarded-Host', 'X-Forwarded-Proto', 'X-Forwarded-Uri', 'X-Forwarded-Method'];
const NOBODY = IDENTITY.map(() => undefined);

const forged = (names, separator = '-') =>
  Object.fromEntries(names.map((name) => [name.replaceAll('-', separator), ['forged', 'forged']]));
const TRUSTED = [...IDENTITY, ...FORWARDED];
const NAMED_IN_CONNECTION = { Connection: ['close', ...TRUSTED].join(', ') };
const FORGERIES = [
  forged(TRUSTED),
  forged(TRUSTED, '_'),
  forged(IDENTITY, '.'),
  { 'X-Forwarded_Host': 'forged', hOMEWARD_uSER: 'forged' },
  NAMED_IN_CONNECTION,
  { ...forged(TRUSTED), ...NAMED_IN_CONNECTION },
];

const identityIn = (seen) => IDENTITY.map((name) => seen.headers[name.toLowerCase()]);
const loginPageFor = (address, page = '/login') => `${page}?${new URLSearchParams({ return_to: address })}`;

let homeward, site, ada;
before(async () => {
  homeward = await startHomeward({
    HOMEWARD__POLICIES__PORTAL__HOME: 'nearest',
    HOMEWARD__POLICIES__PORTAL__COOKIE__NAME: 'portal',
    HOMEWARD__POLICIES__PORTAL__COOKIE__DOMAIN: 'shop.example',
    HOMEWARD__POLICIES__PORTAL__LOGIN_URL: 'https://login.shop.example/',
    HOMEWARD__BACKENDS__DEMO__POLICIES: 'web,portal',
  });
  site = await startSite(homeward);
  ada = await homeward.start({ owner: 'acme', user: 'ada' });
});
after(() => Promise.all([site?.stop(), homeward?.stop()]));

for (const name of PROXIES) {
  describe(name, () => {
    let proxy;
    before(async () => (proxy = await startProxy(name, { homeward: homeward.url(), site: site.url })));
    after(() => proxy?.stop());

    const ask = (path, headers, options) => send(proxy.url, path, { headers, ...options });
    const adasIdentity = () => ['acme', 'ada', ada.handle, 'web'];

    async function assertForgeriesFail(identity, path, headers, options) {
      for (const forgery of FORGERIES) {
        const { status, seen } = await ask(path, { ...headers, ...forgery }, options);
        assert.equal(status, 200);
        assert.deepEqual(identityIn(seen), identity);
        assert.doesNotMatch(JSON.stringify(seen.headers), /forged/);
        assert.doesNotMatch(seen.headers.connection ?? '', /homeward/i, 'a further hop would drop what is named');
      }
    }

    test('the site learns who is logged in, by cookie or by header', async () => {
      for (const headers of [{ Cookie: `theme=dark; ${ada.cookie}` }, { 'Homeward-Session': ada.session_id }]) {
        const { seen } = await ask('/orders?page=2', headers);
        assert.deepEqual([seen?.path, seen && identityIn(seen)], ['/orders?page=2', adasIdentity()]);
      }
    });

    test('a user can neither forge nor remove a header', () =>
      assertForgeriesFail(adasIdentity(), '/orders', { Cookie: ada.cookie }));

    test('the login page is open, and gets no identity', () => assertForgeriesFail(NOBODY, '/login?return_to=%2F'));

    test('a preflight passes, and gets no identity', () =>
      assertForgeriesFail(NOBODY, '/orders', PREFLIGHT, { method: 'OPTIONS' }));

    test('no other request passes for a preflight', async () => {
      for (const pose of [{}, { Connection: 'close, X-Forwarded-Method' }]) {
        assert.equal((await ask('/orders', { ...PREFLIGHT, 'X-Forwarded-Method': 'OPTIONS', ...pose })).status, 401);
      }
      assert.equal((await ask('/orders', {}, { method: 'OPTIONS' })).status, 401);
    });

    test('no other path passes for the login page', async () => {
      const paths = ['/orders/../login', '/orders/%2e%2e/login', '/orders%2f..%2flogin', '/login/../orders', '/LOGIN'];
      for (const path of [...paths, '//login', '/login/x', '/login;x', '/orders?/login', '/_homeward']) {
        const { seen } = await ask(path);
        assert.equal(seen?.path ?? '/login', '/login', path);
      }
    });

    test('a script gets 401 with no session, an ended one, a visitor’s or another policy’s', async () => {
      const ended = await homeward.start({ owner: 'bob' });
      await homeward.logOut(ended);
      const others = [ended, await homeward.start({}), await homeward.start({ policy: 'portal', owner: 'bob' })];
      const cookies = others.map(({ session_id }) => ({ Cookie: `homeward_session=${session_id}` }));
      for (const headers of [{}, forged(TRUSTED), { ...PAGE, 'Sec-Fetch-Mode': 'cors' }, ...cookies]) {
        assert.equal((await ask('/orders', headers)).status, 401);
      }
    });

    test('the client’s query does not reach the check', async () => {
      const { session_id } = await homeward.start({ policy: 'portal', owner: 'bob' });
      assert.equal((await ask('/?policy=portal', { 'Homeward-Session': session_id })).status, 401);
      const path = '/?policy=portal&polcy=x&redirect=maybe&pass_preflights=no';
      assert.equal((await ask(path, { Cookie: ada.cookie })).seen?.path, path);
      assert.equal((await ask(path, PAGE)).headers.location, loginPageFor(path));
    });

    test('a browser is sent to log in, with the address that it asked for', async () => {
      for (const path of ['/orders/a%20b?page=2&q=%26', `/?${'&'.repeat(1022)}`]) {
        for (const forgery of [{}, ...FORGERIES, { 'X-Forwarded-Uri': '/forged' }]) {
          const { status, headers } = await ask(path, { ...PAGE, ...forgery });
          assert.deepEqual([status, headers.location], [302, loginPageFor(path)]);
        }
      }
      const posted = await ask('/pay', { ...PAGE, 'X-Forwarded-Method': 'GET' }, { method: 'POST', body: 'sum=1' });
      assert.deepEqual([posted.status, posted.headers.location], [302, loginPageFor('/')]);
    });

    test('no return address leads to another site', async () => {
      const leadsTo = (address) => new URL(address, proxy.url).origin;
      for (const path of ['//evil.example/', '/\\evil.example/', '/%2fevil.example/', `/${'x'.repeat(3000)}`]) {
        const { location } = (await ask(path, PAGE)).headers;
        assert.equal(leadsTo(new URL(location, proxy.url).searchParams.get('return_to')), proxy.url, path);
      }
      const links = ['https://evil.example/', '//evil.example', '/\\evil.example', '/\t/evil.example', 'javascript:1'];
      for (const address of links) {
        const { headers } = await ask(loginPageFor(address), {}, { method: 'POST', body: 'owner=eve' });
        assert.equal(headers.location, '/', address);
      }
    });

    test('a login page on another host learns the site’s real address, if that is its own', async (t) => {
      const portal = await startProxy(name, { homeward: homeward.url(), site: site.url, policy: 'portal' });
      t.after(portal.stop);
      const posed = { 'X-Forwarded-Host': 'forged.shop.example', 'X-Forwarded-Proto': 'https' };
      const returns = { 'www.shop.example:8080': 'http://www.shop.example:8080/orders', 'evil.example': '/orders' };
      for (const [Host, address] of Object.entries(returns)) {
        const { headers } = await send(portal.url, '/orders', { headers: { ...PAGE, ...posed, Host } });
        assert.equal(headers.location, loginPageFor(address, 'https://login.shop.example/'));
      }
    });

    test('a large upload arrives whole', async () => {
      const body = randomBytes(24 << 20);
      const sha256 = createHash('sha256').update(body).digest('hex');
      const length = { 'Content-Length': body.length };
      for (const framing of [length, { ...length, Expect: '100-continue' }, { 'Transfer-Encoding': 'chunked' }]) {
        const { status, seen } = await ask('/files', { Cookie: ada.cookie, ...framing }, { method: 'PUT', body });
        assert.deepEqual([status, seen?.method, seen?.sha256], [200, 'PUT', sha256]);
      }
    });

    test('a WebSocket opens for a user, and for nobody else', async (t) => {
      const open = (headers) => new WebSocket(`${proxy.url.replace('http', 'ws')}/chat`, { headers });
      await assert.rejects(once(open({}), 'open'), /401/);
      const socket = open({ Cookie: ada.cookie, 'Homeward-User': 'forged' });
      t.after(() => socket.terminate());
      await once(socket, 'open');
      socket.send('hello');
      const [echo] = await once(socket, 'message');
      assert.equal(String(echo), 'ada: hello');
    });
  });
}
