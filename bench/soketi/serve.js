// soketi with one app, on loopback alone: node serve.js HOST PORT OTHER_PORT APP_ID KEY SECRET
// Its own command would listen on every address, and broadcast to find its like.

import process from 'node:process';

import { Server } from '@soketi/soketi';

const [host, port, otherPort, id, key, secret] = process.argv.slice(2);
await new Server({
  host,
  port: Number(port),
  'metrics.host': host,
  'metrics.port': Number(otherPort),
  'cluster.address': host,
  'cluster.hostname': host,
  'cluster.unicast': host,
  'cluster.broadcast': host,
  'cluster.port': Number(otherPort),
  'appManager.array.apps.0.id': id,
  'appManager.array.apps.0.key': key,
  'appManager.array.apps.0.secret': secret,
}).start();
