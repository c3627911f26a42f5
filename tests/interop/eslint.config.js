import js from "@eslint/js";
import globals from "globals";

// It is run from the top of the repository, with --config.
export default [
  js.configs.recommended,
  { files: ["tests/**"], languageOptions: { globals: globals.node } },
  { files: ["console/**"], languageOptions: { globals: globals.browser } },
];
