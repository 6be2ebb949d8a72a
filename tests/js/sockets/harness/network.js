// The parts of the network that a test plays itself: links that it can cut, and the customer's backend.

import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { text } from 'node:stream/consumers';

import { randomHost } from '../../support/dev.js';

/** A TCP relay to the first port that `targets` gives, as a load balancer would be. */
export class Link {
  /** Called with each chunk that goes to the target. It is lost if this cuts the link. */
  onRequest = () => {};
  /** Called with each chunk that comes back. */
  onReply = () => {};
  #up = true;
  #streams = new Set();

  constructor(site, targets) {
    const port = (this.port = site.port());
    this.address = `${site.host}:${port}`;
    const server = net.createServer({ noDelay: true }, (near) => {
      const [target] = targets();
      if (!this.#up || !target) return near.destroy();
      const far = net.connect({ host: site.host, port: target, noDelay: true });
      this.#relay(near, far, (chunk) => this.onRequest(chunk));
      this.#relay(far, near, (chunk) => this.onReply(chunk));
    });
    server.listen(port, site.host);
    site.atStop(() => {
      this.cut();
      server.close();
    });
  }

  cut() {
    this.#up = false;
    for (const stream of this.#streams) stream.destroy();
  }

  mend() {
    this.#up = true;
  }

  #relay(from, to, observe) {
    this.#streams.add(from);
    from.on('data', (chunk) => {
      observe(chunk);
      if (this.#up) to.write(chunk);
    });
    from.on('error', () => to.destroy());
    from.on('close', () => {
      this.#streams.delete(from);
      to.end();
    });
  }
}

/** An HTTP server that keeps what it is sent. `answer` gives `{status, body}` for each request. */
export async function startReceiver(answer = () => ({})) {
  const requests = [];
  const server = http.createServer(async (incoming, response) => {
    const rawBody = await text(incoming).catch(() => null);
    if (rawBody === null) return;
    const { method, headers, rawHeaders } = incoming;
    const request = { method, headers, rawHeaders, rawBody, body: JSON.parse(rawBody) };
    const { status = 200, body = {} } = answer(request);
    requests.push({ ...request, status });
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
  const host = randomHost();
  await once(server.listen(0, host).unref(), 'listening');
  server.on('connection', (stream) => stream.unref());
  return { url: `http://${host}:${server.address().port}/`, requests };
}
