// Child processes that die with the test: any program, and Redis alone or as a Cluster.

import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';

import { BIN } from '../../support/dev.js';
import { until } from '../../support/wait.js';
import { PATIENCE, range } from './checks.js';

const run = promisify(execFile);

const LOG_TAIL = 4000;
const SLOTS = 16_384;

export class Child {
  log = '';

  constructor(command, cwd) {
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('HOMEWARD_')));
    this.name = command.join(' ');
    this.process = spawn(BIN, ['tethered', ...command.map(String)], { cwd, env, stdio: ['ignore', 'pipe', 'pipe'] });
    this.exited = once(this.process, 'exit');
    for (const stream of [this.process.stdout, this.process.stderr]) {
      stream.on('data', (text) => (this.log = (this.log + text).slice(-LOG_TAIL)));
    }
  }

  get running() {
    return this.process.exitCode === null && this.process.signalCode === null;
  }

  /** Waits until `probe` succeeds, and fails with the child's last words if it never does. */
  async ready(probe) {
    const settled = () => !this.running || probe().catch(() => false);
    const answered = await until(settled, this.name, 2 * PATIENCE).then(
      () => this.running,
      () => false,
    );
    if (!answered) throw new Error(`${this.name} did not start:\n${this.log}`);
  }

  signal(name) {
    this.process.kill(name);
  }

  async kill() {
    this.signal('SIGKILL');
    await this.exited;
  }
}

export class Redis {
  #children = [];

  constructor(site, { cluster = false } = {}) {
    Object.assign(this, { site, cluster, ports: range(cluster ? 3 : 1).map(() => site.port()) });
    this.url = `redis${cluster ? '+cluster' : ''}://${this.ports.map((port) => `${site.host}:${port}`).join(',')}`;
  }

  async command(words, port = this.ports[0]) {
    const { stdout } = await run('redis-cli', ['-h', this.site.host, '-p', port, ...words].map(String));
    return stdout.trim();
  }

  /** After `kill` it comes back empty, unless `save` was called before. */
  async start() {
    const founding = this.cluster && this.#children.length === 0;
    this.#children = await Promise.all(this.ports.map((port) => this.#startShard(port)));
    if (founding) await this.#formCluster();
    for (const port of this.cluster ? this.ports : []) {
      const formed = async () => (await this.command(['cluster', 'info'], port)).includes('cluster_state:ok');
      await until(formed, 'the Cluster to form', 2 * PATIENCE);
    }
    return this;
  }

  save() {
    return Promise.all(this.ports.map((port) => this.command(['save'], port)));
  }

  kill() {
    return Promise.all(this.#children.map((child) => child.kill()));
  }

  async #startShard(port) {
    const { host } = this.site;
    const clustering = { 'cluster-enabled': 'yes', 'cluster-config-file': `${port}.conf`, 'cluster-announce-ip': host };
    const settings = { bind: host, port, save: '', dbfilename: `${port}.rdb`, 'protected-mode': 'no' };
    const flags = Object.entries({ ...settings, ...(this.cluster && clustering) });
    const child = this.site.spawn(['redis-server', ...flags.flatMap(([name, value]) => [`--${name}`, value])]);
    await child.ready(async () => (await this.command(['ping'], port)) === 'PONG');
    return child;
  }

  async #formCluster() {
    const edge = (shard) => Math.floor((SLOTS * shard) / this.ports.length);
    for (const [shard, port] of this.ports.entries()) {
      await this.command(['cluster', 'addslotsrange', edge(shard), edge(shard + 1) - 1], port);
      await this.command(['cluster', 'set-config-epoch', shard + 1], port);
      for (const other of this.ports.slice(0, shard))
        await this.command(['cluster', 'meet', this.site.host, other], port);
    }
  }
}
