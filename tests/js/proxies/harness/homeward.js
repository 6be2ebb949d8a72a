// `homeward dev` with a login page, and the calls that a site's server and an operator make to it.

import assert from 'node:assert/strict';

import { startDev } from '../../support/dev.js';

export async function startHomeward(env = {}) {
  const dev = await startDev({ env: { HOMEWARD__POLICIES__WEB__LOGIN_URL: '/login', ...env } });
  const url = (region = 'us-east') => dev.regions[region].url;

  async function call(method, address, key, { headers, body } = {}) {
    const answer = await fetch(address, { method, body, headers: { Authorization: `Bearer ${key}`, ...headers } });
    if (!answer.ok) assert.fail(`${method} ${address}: ${answer.status} ${await answer.text()}`);
    return answer;
  }

  /** The start's answer, with its `Set-Cookie` and the `Cookie` that a browser would make of it. */
  async function start(fields) {
    const body = JSON.stringify({ policy: 'web', ...fields });
    const answer = await call('POST', `${url()}/backend/sessions`, dev.backend_key, { body });
    const setCookie = answer.headers.get('set-cookie');
    return { ...(await answer.json()), setCookie, cookie: setCookie.split(';')[0] };
  }

  function logOut({ session_id }) {
    const headers = { 'Homeward-Session': session_id };
    return call('DELETE', `${url()}/backend/sessions/current`, dev.backend_key, { headers });
  }

  const kill = (region) => call('POST', new URL(`/dev/regions/${region}/kill`, dev.console), dev.admin_token);

  return { url, start, logOut, kill, stop: dev.stop };
}
