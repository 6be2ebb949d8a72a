// A scratch PostgreSQL with Homeward's tables.

import { execFile, spawn } from 'node:child_process';
import { chmod, mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

import { BIN, randomHost } from '../support/dev.js';
import { until } from '../support/wait.js';

const VERSIONS = '/usr/lib/postgresql';
const START_MS = 60_000;
/** PostgreSQL refuses to run as root. */
const AS_USER =
  process.getuid() === 0 ? ['setpriv', '--reuid=nobody', '--regid=nogroup', '--clear-groups', '--pdeathsig=KILL'] : [];

const run = promisify(execFile);

/** Gives its `url`, and `stop()`. */
export async function startPostgres() {
  const version = Math.max(...(await readdir(VERSIONS)).map(Number));
  const host = randomHost();
  const url = `postgres://homeward@${host}:7000/postgres`;
  const dir = await mkdtemp(join(tmpdir(), 'homeward-'));
  const command = (name, ...args) => {
    const [program, ...rest] = [...AS_USER, `${VERSIONS}/${version}/bin/${name}`, ...args];
    return [program, rest, { cwd: dir, stdio: 'ignore' }];
  };
  let stopServer = async () => {};
  async function stop() {
    await stopServer();
    await rm(dir, { recursive: true, force: true });
  }

  try {
    await chmod(dir, 0o777);
    await run(...command('initdb', '-D', 'data', '-U', 'homeward', '-A', 'trust', '-E', 'UTF8', '--no-sync'));
    const server = spawn(...command('postgres', '-D', 'data', '-F', '-h', host, '-p', '7000', '-k', ''));
    const closed = new Promise((done) => server.once('close', done));
    const quit = () => server.kill('SIGQUIT');
    process.once('exit', quit);
    stopServer = () => {
      process.off('exit', quit);
      quit();
      return closed;
    };
    await until(() => run(BIN, ['migrate', '--postgres-url', url]), 'the tables to be created', START_MS);
  } catch (error) {
    await stop();
    throw error;
  }
  return { url, stop };
}
