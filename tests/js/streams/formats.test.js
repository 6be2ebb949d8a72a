// Homeward's tokens, judged by implementations that others wrote.

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { CAT } from '@eyevinn/cat';
import EdgeAuth from 'akamai-edgeauth';

import { deployForSuite } from '../sockets/harness/deployment.js';
import { KEY, OTHER_KEY, Viewer, policyWith } from './harness/viewers.js';

const TTL_SECONDS = 300;
const lasting = (playback) => policyWith({ ttl: `${TTL_SECONDS}s`, ...playback });
const policies = {
  devices: lasting({ format: 'cat' }),
  cat_named: lasting({ format: 'cat', key: `2026-a:${KEY}`, issuer: 'example' }),
  cat_bound: lasting({ format: 'cat', bind_network: true }),
  akamai: lasting({ format: 'akamai' }),
  akamai_bound: lasting({ format: 'akamai', bind_network: true }),
};

/** Gives the claims, or throws. */
async function verify(token, { path = '/films/7/0.ts', kid = 'homeward', key = KEY, issuer = 'homeward', ip } = {}) {
  const validator = new CAT({ keys: { [kid]: Buffer.from(key, 'hex') }, expectCwtTag: true });
  const url = new URL(path, 'https://cdn.example');
  const { cat, error } = await validator.validate(token, 'mac', { issuer, ip, url });
  if (error) throw error;
  return cat.claims;
}

describe('token formats', () => {
  let node;
  deployForSuite({ settings: { trusted_proxies: ['127.0.0.1/32'], policies } }, ({ nodes }) => ([node] = nodes));

  test("Eyevinn's library accepts the CAT of a start and of a heartbeat", async () => {
    const viewer = new Viewer(node);
    const { session_id, handle, playback_token: first } = await viewer.start();
    for (const token of [first, (await viewer.heartbeat(session_id, first)).token]) {
      assert.match(token, /^[\w-]+$/);
      const { iss, sub, catu, catr, catnip } = await verify(token);
      assert.deepEqual([iss, sub, catu], ['homeward', handle, { path: { 'prefix-match': '/films/7/' } }]);
      assert.deepEqual([catr, catnip], [undefined, undefined]);
    }
  });

  test('it refuses a CAT for another path, under another key, and once it has expired', async (t) => {
    const { playback_token: token } = await new Viewer(node).start();
    for (const path of ['/films/8/0.ts', '/films/70/0.ts', '/films/7/../8/0.ts'])
      await assert.rejects(verify(token, { path }), /not allowed/);
    await assert.rejects(verify(token, { key: OTHER_KEY }), /Failed to validate token signature/);
    const later = Date.now() + (TTL_SECONDS + 2) * 1000;
    t.mock.method(Date, 'now', () => later);
    await assert.rejects(verify(token), /expired/i);
  });

  test("a CAT has the policy's key ID and issuer, and a path as a URL spells it", async () => {
    const { playback_token: token } = await new Viewer(node).start({ policy: 'cat_named', title: '/films/é 1/' });
    await verify(token, { kid: '2026-a', issuer: 'example', path: '/films/é 1/0.ts' });
    assert.ok(Buffer.from(token, 'base64url').includes('2026-a'));
  });

  for (const [address, neighbour, stranger] of [
    ['203.0.113.9', '203.0.113.200', '203.0.114.9'],
    ['2001:db8:1:2::9', '2001:db8:1:2:ffff::1', '2001:db8:1:3::9'],
  ]) {
    test(`a bound CAT opens to the network of ${address} alone`, async () => {
      const { body } = await node.request('POST', '/sessions?policy=cat_bound', {
        token: new Viewer(node).jwt(),
        headers: { 'X-Forwarded-For': address },
        body: { device_id: 'tv' },
      });
      const { catnip } = await verify(body.playback_token, { ip: neighbour });
      assert.match(catnip.join(), /^(203\.0\.113\.0\/24|2001:db8:1:2:0:0:0:0\/64)$/);
      await assert.rejects(verify(body.playback_token, { ip: stranger }), /IP does not match/);
    });
  }

  for (const [policy, ip] of [['akamai'], ['akamai_bound', '127.9.1.1']]) {
    test(`a token of the policy ${policy} has the bytes that Akamai's generator makes`, async () => {
      const [viewer, earliest] = [new Viewer(node), Math.floor(Date.now() / 1000) + TTL_SECONDS];
      const { handle, playback_token: token } = await viewer.start({ policy, from: ip });
      const { exp, data } = Object.fromEntries(token.split('~').map((field) => field.split('=')));
      assert.ok(exp >= earliest && exp <= Math.ceil(Date.now() / 1000) + TTL_SECONDS, exp);
      const generator = new EdgeAuth({ key: KEY, ip, endTime: Number(exp), sessionId: handle, payload: data });
      assert.equal(token, generator.generateACLToken('/films/7/*'));
    });
  }
});
