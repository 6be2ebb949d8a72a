// A customer's site that loads the client, and Chromium to visit it.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';

import { launch } from '../../support/browser.js';
import { randomHost } from '../../support/dev.js';
import { until } from '../../support/wait.js';

const SOURCES = new URL('../../../../clients/js/src/', import.meta.url);
const PAGE = '<!doctype html><title>Player</title><link rel="icon" href="data:,">';
/** The pages that have more than that, by path. */
const pages = new Map();
/** Scripts and texts that a test has added, by path. */
const files = new Map();
/** With these, which Playwright sets by default, Chromium would not throttle a hidden tab. */
const UNTHROTTLED = ['--disable-background-timer-throttling', '--disable-backgrounding-occluded-windows'];

export class Site {
  #server;
  #browser;

  static async start() {
    const host = randomHost();
    const server = createServer(serve).listen(0, host);
    await once(server, 'listening');
    const browser = await launch({ ignoreDefaultArgs: UNTHROTTLED });
    return new Site(server.unref(), browser, `http://${host}:${server.address().port}/`);
  }

  constructor(server, browser, url) {
    this.#server = server;
    this.#browser = browser;
    this.url = url;
  }

  async stop() {
    await this.#browser.close();
    this.#server.close();
  }

  add(path, type, content) {
    files.set(path, { type, content });
  }

  /** A tab in a profile of its own. `prepare` runs in each of its pages, first. An uncaught error fails `t`. */
  async open(t, { prepare, path = '' } = {}) {
    const context = await this.#browser.newContext();
    const errors = [];
    context.on('weberror', (uncaught) => errors.push(uncaught.error()));
    t.after(async () => {
      await context.close();
      assert.deepEqual(errors, []);
    });
    if (prepare) await context.addInitScript(prepare);
    const page = await context.newPage();
    await page.goto(this.url + path);
    return page;
  }

  /**
   * Runs `program` in a tab behind another. Playwright keeps the tabs that it drives visible, so this one is left
   * alone, and reports in its URL's fragment. Returns a function that reads the fragment.
   */
  async openHidden(t, program, argument) {
    const script = `<script type="module">(${program})(${JSON.stringify(argument)})</script>`;
    pages.set('/hidden', PAGE + script);
    const devtools = await this.#browser.newBrowserCDPSession();
    const tab = await devtools.send('Target.createTarget', { url: `${this.url}hidden` });
    const cover = await devtools.send('Target.createTarget', { url: 'about:blank' });
    t.after(() => Promise.all([tab, cover].map((target) => devtools.send('Target.closeTarget', target))));
    return async () => (await devtools.send('Target.getTargetInfo', tab)).targetInfo.url.split('#')[1];
  }
}

/** Gives the page a `homeward`, and `confirmed`: the origin of each heartbeat that was answered with 204. */
export function connect(page, options) {
  return page.evaluate(async (options) => {
    const { Homeward } = await import('/index.js');
    window.confirmed = [];
    async function recorded(url, init) {
      const answer = await fetch(url, init);
      if (answer.status === 204 && url.endsWith('/heartbeat')) window.confirmed.push(new URL(url).origin);
      return answer;
    }
    window.homeward = new Homeward({ fetch: recorded, ...options });
  }, options);
}

/** Gives the page a `session` and its `endings`. Returns the ID and the admission, or the code of the `refusal`. */
export async function play(page, options, request = {}) {
  await connect(page, options);
  return page.evaluate(async (request) => {
    try {
      window.session = await window.homeward.start(request);
    } catch (error) {
      return { refusal: error.code ?? error.message };
    }
    window.endings = [];
    window.session.ended.then((ending) => window.endings.push(ending));
    return { id: window.session.id, ...window.session.admission };
  }, request);
}

/** Waits until `check`, run in the page, gives something truthy. */
export function untilIn(page, check, argument) {
  return until(() => page.evaluate(check, argument), String(check), 40_000);
}

async function serve({ url }, response) {
  if (files.has(url)) {
    const { type, content } = files.get(url);
    response.writeHead(200, { 'Content-Type': type }).end(content);
  } else if (/^\/\w+\.js$/.test(url)) {
    const source = await readFile(new URL(url.slice(1), SOURCES));
    response.writeHead(200, { 'Content-Type': 'text/javascript' }).end(source);
  } else {
    const policy = url === '/no-workers' ? { 'Content-Security-Policy': "worker-src 'none'" } : {};
    response.writeHead(200, { 'Content-Type': 'text/html', ...policy }).end(pages.get(url) ?? PAGE);
  }
}
