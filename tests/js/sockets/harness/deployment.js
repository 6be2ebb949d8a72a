// A deployment of real processes on a loopback address of its own, from a generated configuration.

import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before } from 'node:test';

import { BIN, randomHost } from '../../support/dev.js';
import { range } from './checks.js';
import { Link } from './network.js';
import { Node } from './node.js';
import { Child, Redis } from './processes.js';

/** Settings under which a dead node or region is noticed sooner than by default. */
export const WATCHFUL = { sockets: { node_timeout: '3s', region_timeout: '6s' }, presence: { linger: '1s' } };

/** The ways in which two nodes can stand to each other. */
export const SHAPES = {
  'two nodes on one Redis': { regions: { east: 2 } },
  'two nodes on a Redis Cluster': { regions: { east: 2 }, cluster: true },
  'two regions': { regions: { east: 1, west: 1 } },
};

const secret = (name) => name.padEnd(32, '-0');
const isTable = (value) => typeof value === 'object' && !Array.isArray(value);

const BASE = {
  default_policy: 'devices',
  secrets: { session_keys: [secret('session')], peer_keys: [secret('peer')], admin_token: secret('admin') },
  auth: { hs256_secret: secret('jwt') },
  server: { workers: 2 },
  // The tests kill regions to see what sockets do, and sessions are to stay where they are.
  failover: { automatic: false },
  policies: { devices: { default_limit: 1 } },
  apps: { main: {} },
};

function merge(base, changes) {
  const merged = { ...base };
  for (const [key, value] of Object.entries(changes))
    merged[key] = isTable(value) ? merge(base[key] ?? {}, value) : value;
  return merged;
}

function inline(value) {
  if (Array.isArray(value)) return `[${value.map(inline).join(', ')}]`;
  if (!isTable(value)) return JSON.stringify(value);
  const fields = Object.entries(value).map(([key, field]) => `${key} = ${inline(field)}`);
  return `{ ${fields.join(', ')} }`;
}

function toml(table, path = []) {
  const entries = Object.entries(table);
  const values = entries
    .filter(([, value]) => !isTable(value))
    .map(([key, value]) => `${key} = ${inline(value)}`);
  const tables = entries.filter(([, value]) => isTable(value)).map(([key, value]) => toml(value, [...path, key]));
  return [path.length > 0 ? `[${path.join('.')}]` : '', ...values, ...tables].join('\n');
}

/** A node whose process the test controls. */
class Served extends Node {
  constructor(site, region) {
    const internalPort = site.port();
    super(site, region, `http://${site.host}:${site.port()}`, `http://${site.host}:${internalPort}`);
    this.internalPort = internalPort;
  }

  #writeSettings() {
    const file = join(this.site.folder, `${this.port}.toml`);
    writeFileSync(file, toml(this.site.settingsOf(this)));
    return file;
  }

  async start() {
    const file = this.#writeSettings();
    const addresses = ['--listen', new URL(this.url).host, '--internal-listen', new URL(this.internalUrl).host];
    this.child = this.site.spawn([BIN, 'serve', '--config', file, '--region', this.region, ...addresses]);
    await this.child.ready(async () => (await this.request('GET', '/readyz')).status === 200);
    return this;
  }

  kill() {
    return this.child.kill();
  }

  terminate() {
    this.child.signal('SIGTERM');
  }

  reload() {
    this.#writeSettings();
    this.child.signal('SIGHUP');
  }

  pause() {
    this.child.signal('SIGSTOP');
  }

  resume() {
    this.child.signal('SIGCONT');
  }

  /** The most memory that the process has had resident, in bytes. */
  peakMemory() {
    return 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${this.child.process.pid}/status`, 'utf8'))[1]);
  }
}

class Deployment {
  host = randomHost();
  folder = mkdtempSync(join(tmpdir(), 'homeward-sockets-'));
  nodes = [];
  /** Each region's Redis. */
  registries = {};
  #links = [];
  #cleanups = [];
  #lastPort = 7000;

  port() {
    return ++this.#lastPort;
  }

  atStop(cleanup) {
    this.#cleanups.push(cleanup);
  }

  spawn(command) {
    const child = new Child(command, this.folder);
    this.atStop(() => child.kill());
    return child;
  }

  /**
   * `regions` gives each region's number of nodes, and `settings` what differs from the defaults. With
   * `tapped`, each node reaches its Redis through a link of its own, `node.registryLink`.
   */
  async start({ regions = { east: 1 }, cluster = false, tapped = false, settings = {} } = {}) {
    const names = Object.keys(regions);
    this.settings = merge(BASE, settings);
    for (const [id, app] of Object.entries(this.settings.apps)) {
      this.settings = merge(this.settings, { apps: { [id]: { key: `${id}-key`, secret: secret(id), ...app } } });
    }
    this.global = names.length > 1 ? new Redis(this) : undefined;
    for (const region of names) {
      const registry = (this.registries[region] = new Redis(this, { cluster }));
      const nodes = range(regions[region]).map(() => new Served(this, region));
      for (const node of tapped ? nodes : []) node.registryLink = new Link(this, () => registry.ports);
      this.nodes.push(...nodes);
      const targets = () => nodes.filter((node) => node.child?.running).map((node) => node.internalPort);
      this.#links.push(...names.map((from) => ({ from, to: region, link: new Link(this, targets) })));
    }
    await Promise.all([this.global, ...Object.values(this.registries)].map((redis) => redis?.start()));
    await Promise.all(this.nodes.map((node) => node.start()));
    return this;
  }

  /** Tells the nodes of changed settings, and does not wait for them. */
  reload(changes) {
    this.settings = merge(this.settings, changes);
    for (const node of this.nodes) node.reload();
  }

  settingsOf(node) {
    const regions = {};
    for (const { to, link } of this.#links.filter(({ from }) => from === node.region)) {
      regions[to] = { peer_url: `http://${link.address}`, redis_url: this.registries[to].url };
    }
    const names = Object.keys(regions);
    if (names.length > 1) names.forEach((name, index) => (regions[name].standby = names[(index + 1) % names.length]));
    if (node.registryLink) regions[node.region].redis_url = `redis://${node.registryLink.address}`;
    return { ...this.settings, regions, ...(this.global && { global: { redis_url: this.global.url } }) };
  }

  /** The links between a region and the others, both ways. */
  linksOf(region) {
    return this.#links.filter(({ from, to }) => (from === region) !== (to === region)).map(({ link }) => link);
  }

  /** Also fails if a node has panicked. */
  async stop() {
    await Promise.all(
      this.#cleanups
        .splice(0)
        .reverse()
        .map((cleanup) => cleanup()),
    );
    rmSync(this.folder, { recursive: true, force: true });
    const panicked = this.nodes.find((node) => node.child?.log.includes('panicked'));
    if (panicked) throw new Error(`a node panicked:\n${panicked.child.log}`);
  }
}

/** A deployment for the enclosing `describe`. `started` gets it before the first test. */
export function deployForSuite(options, started) {
  let deployment;
  before(async () => {
    deployment = new Deployment();
    await started(await deployment.start(typeof options === 'function' ? await options() : options));
  });
  after(() => deployment?.stop());
}

/** A deployment that stops with the test. */
export function deployFor(test, options) {
  const deployment = new Deployment();
  test.after(() => deployment.stop());
  return deployment.start(options);
}
