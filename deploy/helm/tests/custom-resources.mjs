// Validates the custom resources in a JSON list on stdin, and prints what is wrong with them.

import { readFileSync } from "node:fs";
import process from "node:process";

const packages = { "gateway.networking.k8s.io/v1": "gateway-api", "monitoring.coreos.com/v1": "prometheus-operator" };

// The validators allow unknown fields. They never read one, though, which gives it away.
function watch(value, path, unread) {
  if (value === null || typeof value !== "object") return value;
  if (Array.isArray(value)) return value.map((item, index) => watch(item, `${path}[${index}]`, unread));
  const watched = {};
  for (const [key, inner] of Object.entries(value)) {
    const place = `${path}.${key}`;
    const child = watch(inner, place, unread);
    unread.add(place);
    Object.defineProperty(watched, key, {
      enumerable: true,
      get() {
        unread.delete(place);
        return child;
      },
    });
  }
  return watched;
}

for (const resource of JSON.parse(readFileSync(0, "utf8"))) {
  const { apiVersion, kind } = resource;
  const { [kind]: Model } = await import(`@kubernetes-models/${packages[apiVersion]}/${apiVersion}/${kind}`);
  const unread = new Set();
  const model = new Model(resource);
  model.spec = watch(resource.spec, "spec", unread);
  try {
    model.validate();
    for (const place of unread) process.stdout.write(`${kind}: ${place} is unknown\n`);
  } catch (error) {
    process.stdout.write(`${kind}: ${error.message}\n`);
  }
}
