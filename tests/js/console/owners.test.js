import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';

import { Deployment, HOSTILE } from './harness.js';
import { button, confirm, fact, find, heading, openView, rows, section, shows } from './page.js';

describe('the Owners view', { concurrency: 2 }, () => {
  const deployment = new Deployment();
  before(() => deployment.start());
  after(() => deployment.stop());

  const lookUp = (text, use) =>
    deployment.visit(async (page) => {
      await openView(page, 'Owners');
      await find(page, text);
      await use(page);
    });

  test('an owner is shown with devices, limit, home and the reason for an ending', async () => {
    const ada = await deployment.owner({ sub: 'ada lovelace/1@example.com?#%' });
    const tv = await ada.start('TV', { region: 'eu-west' });
    await ada.start('Phone');
    await ada.start('Laptop');
    await lookUp(ada.name, async (page) => {
      await shows(section(page, 'Pool').locator('dl'), 'Live sessions 2 Limit 2 Home eu-west Policy devices');
      assert.deepEqual((await rows(page, 'Devices').locator('strong').allInnerTexts()).sort(), ['Laptop', 'Phone']);
      await shows(rows(page, 'Recent endings'), new RegExp(`evicted Laptop took its slot ${tv.handle}`));
    });
  });

  test('one search shows an owner under all policies, and a button acts on its own', async () => {
    const ada = await deployment.owner();
    const tv = await ada.start('TV');
    const firefox = await ada.start('Firefox', { policy: 'web', region: 'eu-west' });
    await lookUp(ada.name, async (page) => {
      await shows(rows(section(page, 'Under devices'), 'Devices'), /^TV/);
      await shows(rows(section(page, 'Under web'), 'Devices'), /^Firefox/);
      await page.getByText('No live sessions under seats.').waitFor();

      await button(section(page, 'Under web'), 'End all…').click();
      await heading(page, `End every session of ${ada.name} under web?`).waitFor();
      await confirm(page, 'End');
      assert.deepEqual([(await tv.heartbeat()).status, (await firefox.heartbeat()).status], [204, 410]);

      await page.getByLabel('Policy').selectOption('seats');
      await shows(fact(section(page, 'Pool'), 'Policy'), 'seats');
    });
  });

  test('a policy that cannot be read is named, and does not hide the others', async () => {
    const ada = await deployment.owner();
    await ada.start('TV');
    await deployment.visit(async (page) => {
      await page.route('**/admin/pools/web/**', (route) => route.abort());
      await openView(page, 'Owners');
      await find(page, ada.name);
      await shows(section(page, 'Under web'), 'Policy web: The server does not answer.');
      await shows(rows(page, 'Devices'), /^TV/);
    });
  });

  test('a session ID finds its owner, and stays out of the page and of URLs', async () => {
    const ada = await deployment.owner();
    const tv = await ada.start('TV');
    await deployment.visit(async (page) => {
      const urls = [];
      page.on('request', (request) => urls.push(request.url()));
      await openView(page, 'Owners');
      await find(page, tv.id);
      await shows(section(page, 'Session'), new RegExp(`live Device TV Handle ${tv.handle}`));
      await heading(page, ada.name).waitFor();

      assert.equal(await page.getByLabel('Owner or session ID').inputValue(), ada.name);
      assert.ok(![...urls, await page.content()].some((text) => text.includes(tv.id)));
    });
  });

  test('the ID of an ended session says why it ended, and a damaged one is refused', async () => {
    const ada = await deployment.owner({ plan: 'basic' });
    const tv = await ada.start('TV');
    await ada.start('Phone');
    await lookUp(tv.id, async (page) => {
      await shows(section(page, 'Session'), /evicted Why it ended Phone took its slot/);
      await find(page, tv.id.slice(0, -4));
      await shows(page.getByRole('alert'), /session ID/i);
      assert.equal(await section(page, 'Session').count(), 0);
    });
  });

  test('an unknown owner has an empty pool, which fills without a new search', async () => {
    const ada = await deployment.owner();
    await lookUp(ada.name, async (page) => {
      await shows(fact(section(page, 'Pool'), 'Home'), 'none');
      await page.getByText('No live sessions.').waitFor();
      await ada.start('TV');
      await shows(rows(page, 'Devices'), /^TV/);
    });
  });

  test('a large pool of another policy is shown in pages', async () => {
    const licence = 'licence-of-acme';
    const ada = await deployment.owner({ license: licence, plan: 'business' });
    for (let seat = 0; seat < 52; seat += 1) await ada.start(`Desk ${seat}`, { policy: 'seats' });
    await lookUp(licence, async (page) => {
      await page.getByLabel('Policy').selectOption('seats');
      await shows(fact(section(page, 'Pool'), 'Live sessions'), '52');
      const names = () => rows(page, 'Devices').locator('strong').allInnerTexts();
      const first = await names();

      await button(page, 'Next page').click();
      await page.getByText(first[0], { exact: true }).waitFor({ state: 'detached' });
      assert.equal(new Set([...first, ...(await names())]).size, 52);
    });
  });

  test('ending a session asks first, and revokes only that one', async () => {
    const ada = await deployment.owner();
    const [tv, phone] = [await ada.start('TV'), await ada.start('Phone')];
    await lookUp(ada.name, async (page) => {
      await button(page, 'End TV').click();
      await confirm(page, 'Cancel');
      assert.equal((await tv.heartbeat()).status, 204);

      await button(page, 'End TV').click();
      await confirm(page, 'End');
      assert.equal((await tv.heartbeat()).body.code, 'revoked');
      assert.equal((await phone.heartbeat()).status, 204);
      await shows(rows(page, 'Recent endings'), new RegExp(`revoked .* ${tv.handle}`));

      await button(page, 'End all…').click();
      await confirm(page, 'End');
      assert.equal((await phone.heartbeat()).body.code, 'revoked');
      await page.getByText('No live sessions.').waitFor();
    });
  });

  test('a limit that is set outranks the plan until it is removed', async () => {
    const ada = await deployment.owner();
    await ada.start('TV');
    await lookUp(ada.name, async (page) => {
      const limit = fact(section(page, 'Pool'), 'Limit');
      await button(page, 'Set limit…').click();
      await page.getByRole('spinbutton', { name: 'Limit' }).fill('5');
      await confirm(page, 'Set limit');
      await shows(limit, /^5 ?override$/);
      assert.equal((await ada.start('Phone')).limit, 5);

      await button(page, 'Remove override…').click();
      await confirm(page, 'Remove');
      await shows(limit, '2');
    });
  });

  test('markup in the name of a device or an owner is shown as text', async () => {
    const ada = await deployment.owner({ sub: `<b>${HOSTILE}</b>`, plan: 'basic' });
    await ada.start('TV');
    await ada.start(HOSTILE);
    await lookUp(ada.name, async (page) => {
      const images = page.locator('img[src="x"]');
      await heading(page, ada.name).waitFor();
      await shows(rows(page, 'Devices').locator('strong'), HOSTILE);
      await page.getByText(`${HOSTILE} took its slot`).waitFor();
      await button(page, `End ${HOSTILE}`).click();
      await heading(page, `End the session of ${HOSTILE}?`).waitFor();
      assert.equal(await images.count(), 0);

      await confirm(page, 'End');
      await page.getByText(`Ended the session of ${HOSTILE}`).waitFor();
      assert.equal(await images.count(), 0);
    });
  });
});
