// npm's `oidc-provider` on loopback, and a user's way through its login and logout pages.

import assert from 'node:assert/strict';
import { createHash, generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';

import Provider from 'oidc-provider';

const SECRET = randomUUID();
/** The provider sends `sid` to the first of these clients, and `sub` alone to the second. */
export const BY_SID = 'by-sid';
export const BY_SUB = 'by-sub';

export class IdentityProvider {
  /** Each logout token that was sent, with the `error` of its delivery if that failed. */
  deliveries = [];
  #server = createServer();
  #key = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' });

  /** Homeward needs the provider's keys before it has an address to which logouts can go. */
  async listen() {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.issuer = `http://127.0.0.1:${this.#server.address().port}`;
    this.#serve(`${this.issuer}/unset`);
  }

  sendLogoutsTo(url) {
    this.#server.removeAllListeners('request');
    this.#serve(url);
  }

  stop() {
    this.#server.close().closeAllConnections();
  }

  #serve(logoutUrl) {
    const provider = new Provider(this.issuer, {
      clients: [BY_SID, BY_SUB].map((id) => ({
        client_id: id,
        client_secret: SECRET,
        token_endpoint_auth_method: 'client_secret_post',
        redirect_uris: [`${this.issuer}/callback`],
        backchannel_logout_uri: logoutUrl,
        backchannel_logout_session_required: id === BY_SID,
      })),
      jwks: { keys: [this.#key] },
      cookies: { keys: [SECRET] },
      features: { backchannelLogout: { enabled: true } },
      findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
      ttl: { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
    });
    // The provider's events do not carry the token, so it is noted as it is signed.
    const { deliveries } = this;
    const { issue } = provider.IdToken.prototype;
    provider.IdToken.prototype.issue = async function (options) {
      const token = await issue.call(this, options);
      if (options.use === 'logout') deliveries.push({ token });
      return token;
    };
    provider.on('backchannel.error', (_context, error) => (deliveries.at(-1).error = error));
    this.#server.on('request', provider.callback());
  }

  /** Runs the code flow, and gives the ID token. */
  async logIn(browser, client, user) {
    const verifier = randomUUID() + randomUUID();
    const common = { client_id: client, redirect_uri: `${this.issuer}/callback` };
    const query = new URLSearchParams({
      ...common,
      response_type: 'code',
      scope: 'openid',
      code_challenge: createHash('sha256').update(verifier).digest('base64url'),
      code_challenge_method: 'S256',
    });
    let { location } = await browser.get(`${this.issuer}/auth?${query}`);
    for (const prompt of ['login', 'consent']) {
      const resume = await browser.post(new URL(location, this.issuer), { prompt, login: user, password: 'any' });
      ({ location } = await browser.get(resume.location));
    }
    const code = new URL(location).searchParams.get('code');
    const grant = { ...common, client_secret: SECRET, grant_type: 'authorization_code', code, code_verifier: verifier };
    const { status, text } = await browser.post(`${this.issuer}/token`, grant);
    assert.equal(status, 200, text);
    return JSON.parse(text).id_token;
  }

  /** Confirms the provider's logout page, and gives the logout token that Homeward accepted. */
  async logOut(browser) {
    const sent = this.deliveries.length;
    const page = await browser.get(`${this.issuer}/session/end`);
    const [, xsrf] = page.text.match(/name="xsrf" value="(.*?)"/);
    await browser.post(`${this.issuer}/session/end/confirm`, { xsrf, logout: 'yes' });
    const { token, error } = this.deliveries[sent];
    assert.ifError(error);
    return token;
  }
}

export const claimsOf = (token) => JSON.parse(Buffer.from(token.split('.')[1], 'base64url'));
