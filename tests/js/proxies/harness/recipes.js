// Runs a real proxy with the lines of docs/guides/proxies.md. Only addresses, paths and the policy's name are changed.

import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

import { Child } from '../../sockets/harness/processes.js';
import { randomHost } from '../../support/dev.js';
import { blocksUnder, nginxConf, swap } from '../../support/guides.js';
import { send } from './requests.js';

const inRepository = (path) => fileURLToPath(new URL(`../../../../${path}`, import.meta.url));

const LUA_FOLDER = inRepository('deploy/haproxy');
const TRAEFIK_QUIET = 'global: { checkNewVersion: false, sendAnonymousUsage: false }\n';

/** Each takes the code blocks of its section, and gives the files to write and the command to run among them. */
const SETUPS = {
  nginx: ([site], { host, dir }) => ({
    files: {
      'nginx.conf': nginxConf(swap(site, 'listen 8080', `listen ${host}:8080`)),
    },
    command: ['nginx', '-p', dir, '-c', 'nginx.conf', '-e', 'stderr'],
  }),
  Caddy: ([site], { host, dir }) => ({
    files: { Caddyfile: `{\n admin off\n auto_https off\n}\n${swap(site, ':8080 {', `:8080 {\n bind ${host}`)}` },
    command: ['env', `XDG_CONFIG_HOME=${dir}`, `XDG_DATA_HOME=${dir}`, 'caddy', 'run'],
  }),
  Traefik: ([main, site], { host, dir }) => ({
    files: {
      'traefik.yml': TRAEFIK_QUIET + swap(swap(main, '":8080"', `"${host}:8080"`), '/etc/traefik', dir),
      'site.yml': site,
    },
    command: ['traefik', '--configfile=traefik.yml'],
  }),
  HAProxy: ([main], { host }) => ({
    files: {
      'haproxy.cfg': swap(swap(main, 'bind :8080', `bind ${host}:8080`), '/etc/haproxy', LUA_FOLDER),
    },
    command: ['haproxy', '-db', '-f', 'haproxy.cfg'],
  }),
};

export const PROXIES = Object.keys(SETUPS);

/**
 * Starts one of `PROXIES` before `site`. Returns its `host`, its `url` and `stop()`.
 *
 * @param {{ homeward: string, site: string, policy?: string }} targets the first two are URLs
 */
export async function startProxy(name, { homeward, site, policy = 'web' }) {
  const [host, dir] = [randomHost(), await mkdtemp(join(tmpdir(), 'homeward-proxy-'))];
  let recipe = (await blocksUnder('proxies', name)).join('\0');
  recipe = swap(recipe, '127.0.0.1:8081', new URL(homeward).host);
  recipe = swap(recipe, '127.0.0.1:3000', new URL(site).host);
  recipe = swap(recipe, 'policy=web', `policy=${policy}`);
  const { files, command } = SETUPS[name](recipe.split('\0'), { host, dir });
  for (const [file, text] of Object.entries(files)) await writeFile(join(dir, file), text);

  const child = new Child(command, dir);
  const url = `http://${host}:8080`;
  async function stop() {
    await child.kill();
    await rm(dir, { recursive: true, force: true });
  }
  try {
    await child.ready(async () => (await send(url, '/login')).status === 200);
  } catch (error) {
    await stop();
    throw error;
  }
  return { host, url, stop };
}
