// Which URLs may be sent credentials.

const MOST_LISTED = 32;

/** @param {string | readonly string[]} urls absolute, or relative to the page */
export function configuredUrls(urls) {
  const bases = [urls ?? []].flat().map((text) => {
    const url = new URL(text, globalThis.location?.href);
    if (!/^https?:$/.test(url.protocol)) throw new TypeError(`${text} is not an http or https URL`);
    return baseOf(url);
  });
  if (bases.length === 0) throw new TypeError('urls must name at least one region');
  return [...new Set(bases)];
}

/**
 * The usable part of a list of regions, which may hold anything.
 *
 * @param {any[]} listed
 * @param {string[]} configured
 * @returns {Map<string, string | undefined>} the region of each URL, in the list's order
 */
export function listedUrls(listed, configured) {
  const protocols = configured.some((url) => url.startsWith('https:')) ? ['https:'] : ['http:', 'https:'];
  const usable = new Map();
  for (const entry of listed) {
    const url = plainUrl(entry?.url);
    if (!url || !protocols.includes(url.protocol) || usable.has(baseOf(url))) continue;
    usable.set(baseOf(url), typeof entry.name === 'string' ? entry.name : undefined);
    if (usable.size === MOST_LISTED) break;
  }
  return usable;
}

/**
 * An absolute URL without a user, a query or a fragment, or else null.
 *
 * @param {unknown} text
 */
function plainUrl(text) {
  if (typeof text !== 'string' || /[?#]/.test(text)) return null;
  try {
    const url = new URL(text);
    return url.username || url.password ? null : url;
  } catch {
    return null;
  }
}

/** @param {URL} url */
function baseOf(url) {
  return url.origin + url.pathname.replace(/\/+$/, '');
}
