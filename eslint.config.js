import js from "@eslint/js";
import globals from "globals";

// These files are older than the linter. Every new one is checked.
const UNCHECKED = [
  "alerts", "charts", "colours", "controls", "dialogs", "dom", "findings", "gestures", "grid",
  "link", "main", "maps", "naming", "network", "outputs", "overlay", "popups", "protocol-drawing",
  "protocol-form", "protocols", "quality", "response", "slices", "sound", "state", "status",
  "surface", "tile", "timeline", "viewer", "visit",
];

export default [
  { ignores: [...UNCHECKED.map((name) => `service/server/console/${name}.js`), "service/server/subject/page.js"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.browser }, rules: { eqeqeq: ["error", "smart"], "prefer-const": "error" } },
];
