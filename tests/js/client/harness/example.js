import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

import { until } from '../../support/wait.js';

const EXAMPLES = new URL('../../../../examples/', import.meta.url);

/** Runs a program of examples/ until it exits or the test `t` ends. `output` has both of its streams. */
export function runExample(t, name, args, env) {
  const options = { env: { PATH: process.env.PATH, ...env }, timeout: 60_000 };
  const child = spawn(fileURLToPath(new URL(name, EXAMPLES)), args, options);
  t.after(() => child.kill());
  const run = {
    output: '',
    exited: once(child, 'close').then(([code]) => code),
    prints: (text) => until(() => run.output.includes(text), `${name} to print "${text}"`),
    interrupt: () => child.kill('SIGINT'),
  };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (run.output += text));
  return run;
}
