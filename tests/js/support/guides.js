// Takes lines out of the guides, so that tests run what readers paste.

import assert from 'node:assert/strict';
import { readFile } from 'node:fs/promises';

const NGINX_TEMP_PATHS = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((use) => `${use}_temp_path ${use};`);

/** The code blocks of one section of a guide, in `language` if that is given. */
export async function blocksUnder(guide, heading, language = '\\w+') {
  const page = await readFile(new URL(`../../../docs/guides/${guide}.md`, import.meta.url), 'utf8');
  const section = page.split(/^## /m).find((text) => text.startsWith(`${heading}\n`));
  return [...section.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'gms'))].map(([, lines]) => lines);
}

/** Fails if the guide has changed, so that nothing ever binds or calls an address that is not the test's own. */
export function swap(text, old, replacement) {
  assert.ok(text.includes(old), `the recipe no longer has ${old}`);
  return text.replaceAll(old, replacement);
}

/** A whole nginx.conf around `lines`, for one process that keeps to its own folder. */
export function nginxConf(lines) {
  return `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${NGINX_TEMP_PATHS.join(' ')} ${lines} }`;
}
