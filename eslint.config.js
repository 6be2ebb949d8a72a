import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

export default [
  { ignores: ['target/', '.tools/', '.homeward/', '**/dist/', '**/.terraform/'] },
  js.configs.recommended,
  {
    linterOptions: { reportUnusedDisableDirectives: 'error' },
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      'no-eval': 'error',
      'no-implied-eval': 'error',
      'no-new-func': 'error',
      'no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
      'no-var': 'error',
      'object-shorthand': 'error',
      'prefer-const': 'error',
    },
  },
  ...typescript.configs.strict.map((config) => ({ ...config, files: ['**/*.ts'] })),
  {
    files: ['clients/js/**/*.js', 'console/page/**/*.js'],
    languageOptions: { globals: globals.browser },
  },
  {
    // CommonJS, which both `require` and `import` can load on Node 20.
    files: ['clients/express/**/*.js'],
    languageOptions: { sourceType: 'commonjs', globals: globals.node },
  },
  {
    // Device names come from users, so no text may ever be parsed as markup.
    files: ['console/page/**/*.js'],
    rules: {
      'no-restricted-properties': [
        'error',
        ...['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map((property) => ({
          property,
          message: 'Build elements, and set textContent.',
        })),
      ],
    },
  },
  {
    files: ['*.js', 'bench/**/*.js', 'scripts/**/*.js'],
    languageOptions: { globals: globals.nodeBuiltin },
  },
  {
    // Tests run in Node, and hand functions to a page.
    files: ['tests/js/**/*.js', 'tests/django/*.js', 'examples/**/*.js'],
    languageOptions: { globals: { ...globals.nodeBuiltin, ...globals.browser } },
  },
];
