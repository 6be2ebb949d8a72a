// Signs each line of stdin with a new 2048-bit RSA key. Prints the key as a JWKS, then a signature a line.

import { generateKeyPairSync, sign } from 'node:crypto';
import process from 'node:process';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';

const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
const keys = [{ ...publicKey.export({ format: 'jwk' }), alg: 'RS256' }];
const lines = (await text(process.stdin)).split('\n');
// With a callback, signing runs on all cores.
const signatures = await Promise.all(lines.map((line) => promisify(sign)('sha256', Buffer.from(line), privateKey)));

console.log([JSON.stringify({ keys }), ...signatures.map((each) => each.toString('base64url'))].join('\n'));
