// One node whose global store is a real etcd of three members, one for each region. The other regions do not run.

import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { BIN, randomHost } from '../support/dev.js';
import { until } from '../support/wait.js';

const REGIONS = ['us-east', 'us-west', 'eu-west'];
const START_MS = 60_000;

/** Gives as much of what `startDev` gives as a `Deployment` needs, and the `members`, each with `stop()`. */
export async function startOnEtcd() {
  const host = randomHost();
  const dir = await mkdtemp(join(tmpdir(), 'homeward-'));
  const stops = [];
  function run(program, args) {
    const child = spawn(program, args, { cwd: dir, stdio: 'ignore' });
    child.on('error', (error) => console.error(error.message));
    const closed = new Promise((done) => child.once('close', done));
    const kill = () => child.kill('SIGKILL');
    process.once('exit', kill);
    stops.push(() => {
      process.off('exit', kill);
      kill();
      return closed;
    });
    return stops.at(-1);
  }
  async function stop() {
    await Promise.all(stops.map((stopOne) => stopOne()));
    await rm(dir, { recursive: true, force: true });
  }

  const url = (port) => `http://${host}:${port}`;
  const cluster = REGIONS.map((region, index) => `${region}=${url(2480 + index)}`).join(',');
  const members = REGIONS.map((region, index) => {
    const [client, peer] = [url(2470 + index), url(2480 + index)];
    const flags = [
      ...[`--name=${region}`, `--initial-cluster=${cluster}`, '--pre-vote', '--unsafe-no-fsync'],
      ...[`--listen-client-urls=${client}`, `--advertise-client-urls=${client}`],
      ...[`--listen-peer-urls=${peer}`, `--initial-advertise-peer-urls=${peer}`],
    ];
    return { region, url: client, stop: run('etcd', flags) };
  });
  run('redis-server', ['--bind', host, '--port', '6400', '--save', '', '--protected-mode', 'no']);

  const [token, secret] = [randomUUID(), randomUUID()];
  const answers = async (address) => (await fetch(address, { signal: AbortSignal.timeout(2000) })).ok;
  try {
    await writeFile(join(dir, 'regions.toml'), settings(host, members, token, secret));
    for (const member of members) await until(() => answers(`${member.url}/health`), 'etcd to answer', START_MS);
    run(BIN, ['serve', '--config', 'regions.toml', '--region', REGIONS[0]]);
    await until(() => answers(`${url(8080)}/readyz`), 'the node to be ready', START_MS);
  } catch (error) {
    await stop();
    throw error;
  }
  return { console: `${url(9080)}/console#token=${token}`, admin_token: token, url: url(8080), secret, members, stop };
}

function settings(host, members, token, secret) {
  const region = (member, index) => `
    [regions.${member.region}]
    listen = "${host}:${8080 + index}"
    internal_listen = "${host}:${9080 + index}"
    peer_url = "http://${host}:${9080 + index}"
    redis_url = "redis://${host}:${6400 + index}"
    etcd_urls = ["${member.url}"]`;
  return `
    default_policy = "devices"
    secrets = { session_keys = ["${randomUUID()}"], peer_keys = ["${randomUUID()}"], admin_token = "${token}" }
    auth = { hs256_secret = "${secret}" }
    global = { etcd_urls = ${JSON.stringify(members.map(({ url }) => url))} }
    failover = { automatic = false }
    ${members.map(region).join('\n')}

    [policies.devices]
    at_limit = "evict_oldest"
    default_limit = 4
    rules = [{ name = "one-live", when = { kind = "live" }, limit = 1 }]`;
}
