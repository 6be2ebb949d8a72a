import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

import { chromium } from 'playwright-core';

const QUIET = [
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-quic',
  '--no-first-run',
];

/**
 * Starts the `chromium` on PATH, headless and without its calls home.
 *
 * @param {import('playwright-core').LaunchOptions} [options]
 */
export function launch({ args = [], ...options } = {}) {
  const folders = (process.env.PATH ?? '').split(delimiter);
  const executablePath = folders.map((folder) => join(folder, 'chromium')).find(existsSync);
  if (!executablePath) throw new Error('chromium is not on PATH; install it with `sudo apt-get install chromium`');
  return chromium.launch({ executablePath, args: [...QUIET, ...args], ...options });
}
