// One Django instance in each of two regions, in Chromium. `check` sets up the project and runs this.

import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';

import { launch } from '../js/support/browser.js';
import { startDev } from '../js/support/dev.js';
import { until } from '../js/support/wait.js';

async function startSite(t, address, env) {
  const child = spawn('django-admin', ['runserver', '--noreload', address], { env, stdio: 'ignore' });
  const exited = once(child, 'exit');
  const kill = () => {
    child.kill('SIGKILL');
    return exited;
  };
  t.after(kill);
  const url = `http://${address}`;
  await until(async () => (await fetch(url)).ok, `Django at ${address}`);
  return { url, kill };
}

/** A browser of its own, which notes every error page in `errors`. */
async function logIn(browser, site, errors) {
  const page = await browser.newPage();
  page.on('response', (answer) => {
    if (answer.status() >= 400 && answer.request().isNavigationRequest()) errors.push(answer.url());
  });
  await page.goto(`${site.url}/admin/login/?next=/`);
  await page.fill('[name=username]', 'ann');
  await page.fill('[name=password]', 'secret');
  await submit(page, 'Log in');
  return page;
}

async function submit(page, name) {
  await Promise.all([page.waitForEvent('load'), page.getByRole('button', { name }).click()]);
}

async function add(page, item) {
  await page.fill('[name=item]', item);
  await submit(page, 'Add');
}

async function statusAt(page, site) {
  await page.goto(site.url);
  return page.textContent('#status');
}

test('a shopper travels, loses a region, and logs out everywhere', { timeout: 300_000 }, async (t) => {
  const dev = await startDev();
  t.after(dev.stop);
  const env = { ...process.env, DEV_JSON: join(dev.dir, 'dev.json'), DJANGO_SUPERUSER_PASSWORD: 'secret' };
  await writeFile(env.DEV_JSON, JSON.stringify(dev));
  const manage = (...args) => promisify(execFile)('django-admin', args, { env });
  await manage('migrate');
  await manage('createsuperuser', '--noinput', '--username=ann', '--email=ann@example.com');

  // Cookies ignore ports, so to a browser these are one site, as they would be behind geo DNS.
  const [america, europe] = await Promise.all([
    startSite(t, `${dev.host}:8001`, { ...env, SHOP_REGIONS: 'us-east' }),
    startSite(t, `${dev.host}:8002`, { ...env, SHOP_REGIONS: 'eu-west us-east' }),
  ]);
  const browser = await launch();
  t.after(() => browser.close());
  const errors = [];
  const laptop = await logIn(browser, america, errors);
  const phone = await logIn(browser, america, errors);

  await t.test('the login and the cart follow her to Europe', async () => {
    await add(laptop, 'tea');
    const cookies = await laptop.context().cookies();
    assert.match(cookies.find(({ name }) => name === 'sessionid').value, /^us-east\./);
    assert.equal(await statusAt(laptop, europe), 'ann: tea');
    await add(laptop, 'milk');
  });

  await t.test('they outlive the region where they began', async () => {
    const killed = await fetch(new URL('/dev/regions/us-east/kill', dev.console), {
      method: 'POST',
      headers: { Authorization: `Bearer ${dev.admin_token}` },
    });
    assert.ok(killed.ok);
    await assert.rejects(fetch(`${dev.regions['us-east'].url}/healthz`));
    assert.equal(await statusAt(laptop, europe), 'ann: tea, milk');
    await add(laptop, 'jam');
    assert.equal(await statusAt(laptop, america), 'ann: tea, milk, jam', 'the site has learned of the other regions');
    await america.kill();
  });

  await t.test('after "log out everywhere", another browser is out at its next request', async () => {
    assert.equal(await statusAt(phone, europe), 'ann: nothing');
    await statusAt(laptop, europe);
    await submit(laptop, 'Log out everywhere');
    assert.equal(await statusAt(phone, europe), 'visitor: nothing');
    assert.equal(await statusAt(laptop, europe), 'visitor: nothing');
  });

  assert.deepEqual(errors, []);
});
