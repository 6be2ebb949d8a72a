// `homeward dev` with policies for the client's tests, and the operator's controls over it.

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createHmac, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';

import { BIN, startDev } from '../../support/dev.js';
import { waitForMirror } from '../../support/mirror.js';
import { until } from '../../support/wait.js';

/** The timings of the test policies. `devices` keeps its 30 s, so that only a push is heard in time. */
export const HEARTBEAT_MS = 500;
export const TTL_MS = 5_000;

const SETTINGS = {
  HOMEWARD__AUTH__LEEWAY: '0s',
  HOMEWARD__FAILOVER__TAKEOVER_AFTER: '5s',
  HOMEWARD__POLICIES__DEVICES__GROUP_SIZE: '2',
  HOMEWARD__POLICIES__BRISK__HEARTBEAT: `${HEARTBEAT_MS}ms`,
  HOMEWARD__POLICIES__BRISK__TTL: `${TTL_MS}ms`,
  HOMEWARD__POLICIES__GUARDED__HEARTBEAT: `${HEARTBEAT_MS}ms`,
  HOMEWARD__POLICIES__GUARDED__TTL: '90s',
  HOMEWARD__POLICIES__GUARDED__REQUIRE_TOKEN: 'true',
  HOMEWARD__POLICIES__SINGLE__AT_LIMIT: 'reject',
  HOMEWARD__POLICIES__RATIONED__STARTS_PER_MINUTE: '20',
};

export class Deployment {
  #dev;
  #env;
  #secret;

  /** @param {Record<string, string>} [settings] more environment variables for the nodes */
  static async start(settings = {}) {
    const env = { ...SETTINGS, ...settings };
    const dev = await startDev({ env });
    const [, secret] = (await readFile(dev.config, 'utf8')).match(/^hs256_secret = "(.*?)"/m);
    return new Deployment(dev, env, secret);
  }

  constructor(dev, env, secret) {
    this.#dev = dev;
    this.#env = env;
    this.#secret = secret;
    this.east = dev.regions['us-east'].url;
    this.west = dev.regions['us-west'].url;
    this.europe = dev.regions['eu-west'].url;
    /** Refuses connections. */
    this.nowhere = `http://${dev.host}:8089`;
  }

  stop() {
    return this.#dev.stop();
  }

  /** A new user. `token` lasts an hour, and `mint` makes another. */
  user(claims = {}) {
    const id = randomUUID();
    const mint = (seconds = 3600) => this.#sign({ sub: id, exp: Math.ceil(Date.now() / 1000 + seconds), ...claims });
    return { id, mint, token: mint() };
  }

  /** The handles of a user's live sessions, by the operator's account. */
  async handles(user, policy = 'devices') {
    const { sessions } = await this.#operate('GET', `/admin/pools/${policy}/${user.id}`);
    return sessions.map(({ handle }) => handle);
  }

  async servedBy(home) {
    const { regions } = await this.#operate('GET', '/admin/regions');
    return regions.find(({ name }) => name === home).served_by;
  }

  /** Returns once the mirror has all that the user's sessions have done so far. */
  async mirrored(user, policy) {
    const answer = await fetch(`${this.east}/sessions`, {
      method: 'POST',
      headers: { Authorization: `Bearer ${user.token}` },
      body: JSON.stringify({ device_id: 'marker', policy }),
    });
    const marker = await answer.json();
    assert.deepEqual(marker.evicted, [], 'the pool needs a free slot for the marker');
    await waitForMirror(this.east, marker, () => this.#operate('GET', `/admin/pools/${policy}/${user.id}/endings`));
  }

  /** Kills a region's node and its Redis. */
  kill(region) {
    return this.#operate('POST', `/dev/regions/${region}/kill`);
  }

  drain(region) {
    return until(() => this.#operate('POST', `/admin/regions/${region}/drain`, {}), `${region} to be drained`);
  }

  /** Starts one more node of `region`, until the test `t` ends. */
  async addNode(t, region) {
    const { host, config } = this.#dev;
    const addresses = ['--listen', `${host}:8088`, '--internal-listen', `${host}:9088`];
    const child = spawn(BIN, ['serve', '--config', config, '--region', region, ...addresses], {
      env: { ...process.env, ...this.#env },
      stdio: 'ignore',
    });
    const exited = once(child, 'exit');
    t.after(() => {
      child.kill('SIGKILL');
      return exited;
    });
    const url = `http://${host}:8088`;
    await until(async () => (await fetch(`${url}/readyz`)).ok, 'the added node to be ready');
    return { url, terminate: () => child.kill('SIGTERM') };
  }

  async #operate(method, path, body) {
    const answer = await fetch(new URL(path, this.#dev.console), {
      method,
      headers: { Authorization: `Bearer ${this.#dev.admin_token}` },
      body: body && JSON.stringify(body),
    });
    const text = await answer.text();
    assert.ok(answer.ok, `${method} ${path}: ${answer.status} ${text}`);
    return text && JSON.parse(text);
  }

  #sign(claims) {
    const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');
    const signed = `${encode({ alg: 'HS256', typ: 'JWT' })}.${encode(claims)}`;
    return `${signed}.${createHmac('sha256', this.#secret).update(signed).digest('base64url')}`;
  }
}
