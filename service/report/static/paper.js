// A report follows the system's theme on a screen, and is light and of a fixed width on paper.

import { setTheme, systemTheme } from "../../dashboard/static/theme.js";

export function followPaper() {
  setTheme(systemTheme());
  for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
    addEventListener(event, () => {
      document.body.classList.toggle("printing", printing);
      setTheme(printing ? "light" : systemTheme());
    });
  }
}
