// `homeward dev` and the installed package, for the tests of one file.

import { after, before } from 'node:test';

import { startDev } from '../../support/dev.js';
import { Browser } from './browser.js';
import { installPackage } from './project.js';
import { openShop } from './shop.js';

export function deploy(env = {}) {
  const deployment = {
    url: (region) => deployment.dev.regions[region].url,

    /** The adapter, by default on us-east alone. */
    sessions: (options) =>
      deployment.project.session({ urls: deployment.url('us-east'), backendKey: deployment.dev.backend_key, ...options }),

    /** A browser at a new shop. */
    visit: async (t, options, shop) => new Browser(await openShop(t, deployment.sessions(options), shop)),

    /** What Homeward has under an ID, or why it has nothing. */
    async stored(id) {
      const headers = { authorization: `Bearer ${deployment.dev.backend_key}`, 'homeward-session': id };
      return (await fetch(`${deployment.url('us-east')}/backend/sessions/current`, { headers })).json();
    },
  };
  before(() =>
    Promise.all([
      startDev({ env }).then((dev) => (deployment.dev = dev)),
      installPackage().then((project) => (deployment.project = project)),
    ]),
  );
  after(() => Promise.all([deployment.dev?.stop(), deployment.project?.remove()]));
  return deployment;
}
