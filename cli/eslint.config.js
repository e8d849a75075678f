// Editors find this file for the dashboard. `make lint` applies it from the root, to the Node programs too.
import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/", "fuzz/"] },
  js.configs.recommended,
  { files: ["**/assets/*.js"], languageOptions: { globals: globals.browser } },
  { ignores: ["**/assets/*.js"], languageOptions: { globals: globals.node } },
];
