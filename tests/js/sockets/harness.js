// What the socket tests stand on: real deployments, and clients that remember what they heard.

export { until } from '../support/wait.js';
export { eventually, range, seeded, unique, within } from './harness/checks.js';
export { SHAPES, WATCHFUL, deployFor, deployForSuite } from './harness/deployment.js';
export { Link, startReceiver } from './harness/network.js';
