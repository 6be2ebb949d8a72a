/**
 * Reads text that should be a JSON object, and gives null for anything else.
 *
 * @param {string} text
 * @returns {any}
 */
export function parseObject(text) {
  try {
    const value = JSON.parse(text);
    return typeof value === 'object' && !Array.isArray(value) ? value : null;
  } catch {
    return null;
  }
}
