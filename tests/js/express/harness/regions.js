// Small servers that play Homeward's regions.

import { listen } from './shop.js';

const LATE_MS = 1500;

/**
 * Serves `regions`, a map from a server's name to its region. Each lists all but geo, and behaves as its `mode` says: as in
 * the clients' cases, or as a function. `calls` has the requests other than lists and probes, in order.
 */
export async function playRegions(t, regions) {
  const servers = {};
  const calls = [];
  const list = () => Object.entries(servers).flatMap(([name, { url }]) => (name === 'geo' ? [] : { name: regions[name], url }));

  for (const [name, region] of Object.entries(regions)) {
    const server = (servers[name] = { mode: 'answer', background: [] });
    server.url = await listen(t, (req, res) => {
      const send = (status, body, headers) =>
        res.writeHead(status, { 'homeward-region': region, ...headers }).end(JSON.stringify(body));
      const answer = () => send(200, req.url === '/regions' ? { regions: list() } : { server: name });
      if (['/regions', '/readyz'].includes(req.url)) server.background.push(req);
      else calls.push({ name, headers: req.headers });

      const { mode } = server;
      if (typeof mode === 'function') mode(req, res, { send, answer });
      else if (mode === 'answer') answer();
      else if (mode === 'late') setTimeout(answer, LATE_MS);
      else if (mode === 'reset') req.socket.resetAndDestroy();
      else if (mode !== 'hang') send(503, { code: 'unavailable' }, { 'retry-after': mode.match(/^503 for (\d+) s$/)[1] });
    });
  }
  return { servers, calls, asked: () => calls.splice(0).map(({ name }) => name) };
}
