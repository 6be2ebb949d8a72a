// What users get from each recipe when a region is lost.

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { until } from '../support/wait.js';
import { startHomeward } from './harness/homeward.js';
import { PROXIES, startProxy } from './harness/recipes.js';
import { PAGE, send } from './harness/requests.js';
import { startSite } from './harness/site.js';

/** A user who logged in in us-east, and all the proxies, which ask eu-west. */
async function setUp(t, env) {
  const homeward = await startHomeward(env);
  t.after(homeward.stop);
  const site = await startSite(homeward);
  t.after(site.stop);
  const { cookie } = await homeward.start({ owner: 'ada' });
  const proxies = new Map();
  for (const name of PROXIES) {
    proxies.set(name, await startProxy(name, { homeward: homeward.url('eu-west'), site: site.url }));
    t.after(proxies.get(name).stop);
  }

  /** Opens a page through all at once, and gives what `judge` makes of each answer. */
  async function visit(judge) {
    const headers = { ...PAGE, Cookie: cookie, 'Homeward-User': 'forged' };
    const verdict = async ([name, { url }]) => [name, judge(await send(url, '/orders', { headers }))];
    return Object.fromEntries(await Promise.all([...proxies].map(verdict)));
  }
  await until(async () => Object.values(await visit(userOrStatus)).every((user) => user === 'ada'), 'a first page');
  return { homeward, visit };
}

const userOrStatus = ({ seen, status }) => seen?.headers['homeward-user'] ?? status;
const fromAll = (verdict) => Object.fromEntries(PROXIES.map((name) => [name, verdict]));

describe('when a region is lost', { concurrency: true }, () => {
  test('a page waits for a slow takeover, and then loads', async (t) => {
    const { homeward, visit } = await setUp(t, { HOMEWARD__FAILOVER__TAKEOVER_AFTER: '15s' });
    await homeward.kill('us-east');
    const killed = performance.now();
    assert.deepEqual(await visit(userOrStatus), fromAll('ada'));
    assert.ok(performance.now() - killed > 10_000, 'the wait was too short to try the timeouts');
  });

  test('an outage is a 5xx, and neither a login page nor an open door', async (t) => {
    const { homeward, visit } = await setUp(t, { HOMEWARD__FAILOVER__AUTOMATIC: 'false' });
    const outcome = (answer) => (answer.status >= 500 && !answer.headers.location ? '5xx' : userOrStatus(answer));

    await homeward.kill('us-east');
    assert.deepEqual(await visit(outcome), fromAll('5xx'), 'Homeward answers 503');
    await homeward.kill('eu-west');
    assert.deepEqual(await visit(outcome), fromAll('5xx'), 'Homeward does not answer');
  });
});
