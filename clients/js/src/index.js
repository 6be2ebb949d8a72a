export { HomewardError } from './error.js';
export { Homeward } from './homeward.js';
