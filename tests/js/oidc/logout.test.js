import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { after, before, describe, test } from 'node:test';

import { Browser } from '../express/harness/browser.js';
import { installPackage } from '../express/harness/project.js';
import { openShop } from '../express/harness/shop.js';
import { startDev } from '../support/dev.js';
import { BY_SID, BY_SUB, IdentityProvider, claimsOf } from './provider.js';

const REGIONS = ['us-east', 'us-west', 'eu-west'];

describe("back-channel logout from npm's oidc-provider", () => {
  const provider = new IdentityProvider();
  let dev, project;

  before(async () => {
    await provider.listen();
    const env = {
      HOMEWARD__AUTH__ISSUER: provider.issuer,
      HOMEWARD__AUTH__DISCOVERY: 'true',
      HOMEWARD__AUTH__AUDIENCE: `${BY_SID},${BY_SUB}`,
    };
    project = await installPackage();
    dev = await startDev({ env });
    provider.sendLogoutsTo(`${dev.regions['us-west'].url}/oidc/backchannel-logout`);
  });
  after(() => Promise.all([provider.stop(), dev?.stop(), project?.remove()]));

  async function post(region, path, bearer, body) {
    const request = { method: 'POST', headers: { authorization: `Bearer ${bearer}` }, body: JSON.stringify(body) };
    const response = await fetch(dev.regions[region].url + path, request);
    return { status: response.status, ...(await response.json()) };
  }

  const startByJwt = (region, token, policy = 'web') => post(region, '/sessions', token, { policy, device_id: randomUUID() });

  /** Logs in at the provider, and starts two sessions in each region: one by JWT, and one through a backend. */
  async function logIn(client, user) {
    const browser = new Browser();
    const token = await provider.logIn(browser, client, user);
    const { sub: owner, sid } = claimsOf(token);
    const ids = [];
    for (const region of REGIONS) {
      const viaBackend = await post(region, '/backend/sessions', dev.backend_key, { owner, sid });
      for (const started of [await startByJwt(region, token), viaBackend]) {
        assert.equal(started.home_region, region, JSON.stringify(started));
        ids.push(started.session_id);
      }
    }
    return { browser, token, ids };
  }

  /** The different states that these sessions are in. */
  async function states(ids) {
    const state = async (id) => {
      const response = await fetch(`${dev.regions['us-east'].url}/sessions/current`, { headers: { 'homeward-session': id } });
      return (await response.json()).code ?? 'live';
    };
    return [...new Set(await Promise.all(ids.map(state)))];
  }

  test("a logout by sub ends all the user's logins, but no television and nobody else's", async () => {
    const [first, second, other] = [await logIn(BY_SUB, 'ada'), await logIn(BY_SUB, 'ada'), await logIn(BY_SUB, 'bob')];
    const tv = await startByJwt('eu-west', first.token, 'devices');
    assert.equal(claimsOf(await provider.logOut(first.browser)).sid, undefined);
    assert.deepEqual(await states([...first.ids, ...second.ids]), ['revoked']);
    assert.deepEqual(await states([...other.ids, tv.session_id]), ['live']);
  });

  test('a logout by sid ends that login in all regions, and spares another of the same user', async () => {
    const [first, second] = [await logIn(BY_SID, 'cy'), await logIn(BY_SID, 'cy')];
    assert.equal(claimsOf(await provider.logOut(first.browser)).sid, claimsOf(first.token).sid);
    assert.deepEqual(await states(first.ids), ['revoked']);
    assert.deepEqual(await states(second.ids), ['live']);
  });

  test("an Express login ends by its sid, though its owner is not the provider's sub", async (t) => {
    const options = { urls: dev.regions['eu-west'].url, backendKey: dev.backend_key, sid: (data) => data.sid };
    const routes = (app) =>
      app.post('/callback', (req, res, next) =>
        req.login({ name: 'customer-7' }, (error) => {
          if (error) return next(error);
          req.session.sid = claimsOf(req.body.token).sid;
          res.redirect('/');
        }),
      );
    const site = await openShop(t, project.session(options), { routes });
    const [first, second] = [new Browser(site), new Browser(site)];
    for (const browser of [first, second]) {
      await browser.post('/callback', { token: await provider.logIn(browser, BY_SID, 'di') });
      assert.equal((await browser.sees()).user, 'customer-7');
    }
    await provider.logOut(first);
    assert.deepEqual([(await first.sees()).user, (await second.sees()).user], [null, 'customer-7']);
  });

  test('a logout token starts no session, and an ID token ends none', async () => {
    for (const client of [BY_SID, BY_SUB]) {
      const { browser, token, ids } = await logIn(client, `eve-${client}`);
      const url = `${dev.regions['us-east'].url}/oidc/backchannel-logout`;
      assert.equal((await new Browser().post(url, { logout_token: token })).status, 400);
      assert.deepEqual(await states(ids), ['live']);

      const refusal = await startByJwt('us-east', await provider.logOut(browser));
      assert.equal(refusal.status, 401);
      assert.match(refusal.detail, /logout/);
    }
  });
});
