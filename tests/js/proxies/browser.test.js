// In Chromium: the way to the login page and back, and the guide's kinds of cookie.

import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';

import { launch } from '../support/browser.js';
import { startHomeward } from './harness/homeward.js';
import { PROXIES, startProxy } from './harness/recipes.js';
import { startFramingSite, startSite } from './harness/site.js';

const COOKIES = {
  plain: { name: 'plain', secure: 'false' },
  framed: { name: 'framed', same_site: 'none', partitioned: 'true' },
  dotted: { name: 'connect.sid' },
  prefixed: { name: '__Host-session' },
  odd: { name: 'a!#$%&*+^`|~' },
};
const PATH = '/orders/a%20b?page=2&q=%26';

let homeward, browser;
before(async () => {
  const env = { HOMEWARD__BACKENDS__DEMO__POLICIES: ['web', ...Object.keys(COOKIES)].join(',') };
  for (const [policy, cookie] of Object.entries(COOKIES)) {
    const prefix = `HOMEWARD__POLICIES__${policy.toUpperCase()}`;
    env[`${prefix}__LOGIN_URL`] = '/login';
    for (const [key, value] of Object.entries(cookie)) env[`${prefix}__COOKIE__${key.toUpperCase()}`] = value;
  }
  homeward = await startHomeward(env);
  browser = await launch();
});
after(() => Promise.all([browser?.close(), homeward?.stop()]));

async function protectedSite(t, policy, name = 'nginx') {
  const site = await startSite(homeward, policy);
  t.after(site.stop);
  const proxy = await startProxy(name, { homeward: homeward.url(), site: site.url, policy });
  t.after(proxy.stop);
  return proxy;
}

/** A page with no cookies. */
async function withPage(use, from = browser) {
  const page = await from.newPage();
  page.setDefaultTimeout(10_000);
  try {
    return await use(page);
  } finally {
    await page.close();
  }
}

/** Fills in the login page, and gives the text of the page that follows. */
async function logIn(frame) {
  await frame.locator('input').fill('ada');
  await Promise.all([frame.waitForNavigation(), frame.locator('button').click()]);
  return frame.locator('body').innerText();
}

for (const name of PROXIES) {
  test(`${name} sends a browser to the login page and back, and gives its scripts 401`, async (t) => {
    const { url } = await protectedSite(t, 'web', name);
    await withPage(async (page) => {
      await page.goto(url + PATH);
      assert.equal(new URL(page.url()).pathname, '/login');
      const fetchPage = async () => (await fetch('/', { headers: { Accept: 'text/html' } })).status;
      assert.equal(await page.evaluate(fetchPage), 401);
      assert.equal(await logIn(page), 'Hello, ada');
      assert.equal(page.url(), url + PATH);
    });
  });
}

test('plain HTTP keeps a login only with secure = false', async (t) => {
  const [plain, secure] = [await protectedSite(t, 'plain'), await protectedSite(t, 'web')];
  // Chromium takes a loopback address to be as safe as HTTPS, so these sites need names.
  const names = `--host-resolver-rules=MAP plain.test ${plain.host}, MAP secure.test ${secure.host}`;
  const named = await launch({ args: ['--no-proxy-server', names] });
  t.after(() => named.close());
  await withPage(async (page) => {
    await page.goto('http://plain.test:8080');
    assert.equal(await logIn(page), 'Hello, ada');
    await page.goto('http://secure.test:8080');
    assert.equal(await logIn(page), 'Log in');
  }, named);
});

test('a partitioned cookie keeps a login in another site’s frame, and only there', async (t) => {
  const [{ url }, outer] = [await protectedSite(t, 'framed'), await startFramingSite()];
  t.after(outer.stop);
  await withPage(async (page) => {
    await page.goto(`${outer.url}/?src=${url}`);
    assert.equal(await logIn(page.frames()[1]), 'Hello, ada');
    await page.goto(url);
    assert.equal(new URL(page.url()).pathname, '/login');
  });
});

for (const policy of ['dotted', 'prefixed', 'odd']) {
  const { name } = COOKIES[policy];
  test(`a cookie may be named ${name}`, async (t) => {
    const { url } = await protectedSite(t, policy);
    await withPage(async (page) => {
      await page.goto(url);
      assert.equal(await logIn(page), 'Hello, ada');
      const [cookie] = await page.context().cookies();
      assert.equal(cookie.name, name);
    });
  });
}
