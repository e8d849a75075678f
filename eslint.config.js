import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/", "fuzz/"] },
  js.configs.recommended,
  { files: ["cli/assets/*.js"], languageOptions: { globals: globals.browser } },
  { ignores: ["cli/assets/*.js"], languageOptions: { globals: globals.node } },
];
