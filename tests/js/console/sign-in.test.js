import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';

import { Deployment } from './harness.js';
import { button, card, heading, openView, shows } from './page.js';

describe('signing in to the console', { concurrency: 2 }, () => {
  const deployment = new Deployment();
  before(() => deployment.start());
  after(() => deployment.stop());

  async function enter(page, token) {
    await page.getByLabel('Admin token').fill(token);
    await button(page, 'Sign in').click();
  }

  test('the link of `homeward dev` signs in, and its token leaves the address bar', () =>
    deployment.visit(async (page) => {
      await card(page, 'us-east').waitFor();
      assert.equal(page.url(), `${deployment.origin}/console`);
      assert.deepEqual(await page.evaluate(() => [localStorage.length, document.cookie]), [0, '']);
    }));

  test('a reload keeps the sign-in and the view, and signing out forgets the token', () =>
    deployment.visit(async (page) => {
      await openView(page, 'Drill');
      await page.reload();
      await heading(page, 'Drill').waitFor();

      await button(page, 'Sign out').click();
      await page.getByLabel('Admin token').waitFor();
      assert.equal(await page.evaluate(() => sessionStorage.length), 0);
    }));

  test('the link also works in a tab that shows the form', () =>
    deployment.visit(
      async (page) => {
        await page.getByLabel('Admin token').waitFor();
        await page.goto(deployment.dev.console);
        await card(page, 'us-east').waitFor();
      },
      { url: `${deployment.origin}/console` },
    ));

  test("a node's own console refuses wrong tokens, takes the right one, and has no playground", () =>
    deployment.visit(
      async (page) => {
        for (const wrong of ['not-the-token', 'pässwörd ☃']) {
          await enter(page, wrong);
          await shows(page.getByRole('alert'), 'The server does not accept this token.');
        }
        await enter(page, deployment.dev.admin_token);
        await card(page, 'us-east').waitFor();
        assert.deepEqual(await page.getByRole('link').allInnerTexts(), ['Regions', 'Owners', 'Drill']);
      },
      { url: `${deployment.dev.regions['eu-west'].internal_url}/console` },
    ));

  test('a token that the server stops accepting brings the form back', () =>
    deployment.visit(async (page) => {
      await card(page, 'us-east').waitFor();
      await page.evaluate(() => sessionStorage.setItem(sessionStorage.key(0), 'rotated-away'));
      await shows(page.getByRole('alert'), 'The server no longer accepts the token.');

      await enter(page, deployment.dev.admin_token);
      await card(page, 'us-east').waitFor();
    }));

  test('every view loads from its own origin alone, and no URL holds the token', () =>
    deployment.visit(async (page) => {
      await card(page, 'us-east').waitFor();
      const urls = [];
      page.on('request', (request) => urls.push(request.url()));
      const response = await page.reload();
      for (const view of ['Owners', 'Drill', 'Playground', 'Regions']) await openView(page, view);

      assert.match(response.headers()['content-security-policy'], /^default-src 'self';/);
      assert.deepEqual([...new Set(urls.map((url) => new URL(url).origin))], [deployment.origin]);
      assert.ok(!urls.some((url) => url.includes(deployment.dev.admin_token)));
    }));
});
